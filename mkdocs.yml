site_name: dlm-wm
site_description: Watermarks that carry an identity, for diffusion and chat language models
use_directory_urls: false # so that the site also opens from a folder
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer, search.highlight]
hooks: [scripts/docs_hooks.py]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            members_order: source
            filters: ["!^_"]
            separate_signature: true
            show_signature_annotations: true
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            docstring_section_style: list
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 4}
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - Start here: index.md
  - Tutorials:
      - Mark your model's output: tutorials/wrap.md
      - Find the mark in documents: tutorials/detect.md
      - Compare commit policies: tutorials/compare.md
  - Understand:
      - how-it-works.md
      - reading-a-result.md
      - results.md
      - security.md
  - Mark:
      - models.md
      - integrations.md
      - serving.md
      - marking.md
      - generating.md
      - planning.md
      - comparing.md
  - Detect:
      - detecting.md
      - files.md
      - scanning.md
      - service.md
  - Reference:
      - commands.md
      - api.md
      - format.md
      - paper.md
      - architecture.md
not_in_nav: /source/
