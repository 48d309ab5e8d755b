"""MkDocs hooks that let the same Markdown work in the repository and on the site.

The README becomes the front page, each source file that a page links to gets a page of its own, and `::: commands`
becomes the help of every command.
"""

import posixpath
import re
from pathlib import Path

import typer
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from typer.cli import get_docs_for_click

from dlm_wm.cli import app

ROOT = Path(__file__).parent.parent
_LINK = re.compile(r"(?<=\]\()(?![a-z]+:|#)[^)#\s]+")
_LANGUAGES = {".py": "python", ".toml": "toml", ".json": "json"}


def on_files(files: Files, config: MkDocsConfig) -> Files:
    pages = {"index.md": "README.md"} | {page.src_uri: f"docs/{page.src_uri}" for page in files.documentation_pages()}
    sources: set[str] = set()
    for page, path in pages.items():
        markdown = re.sub("^::: commands$", lambda _: _commands(), _relinked(path, page, sources), flags=re.MULTILINE)
        if old := files.get_file_from_path(page):
            files.remove(old)
        files.append(File.generated(config, page, content=markdown))
    for source in sorted(sources):
        files.append(File.generated(config, f"source/{source}.md", content=_listing(source)))
    return files


def _relinked(path: str, page: str, sources: set[str]) -> str:
    """The Markdown in `path`, with links that work from the site's `page`. Linked files are added to `sources`."""

    def relink(link: re.Match[str]) -> str:
        target = posixpath.normpath(posixpath.join(posixpath.dirname(path), link[0]))
        if target == "README.md":
            target = "index.md"
        elif target.startswith("docs/"):
            target = target.removeprefix("docs/")
        elif (ROOT / target).exists():
            sources.add(target)
            target = f"source/{target}.md"
        else:
            return link[0]  # MkDocs reports it
        return posixpath.relpath(target, posixpath.dirname(page) or ".")

    return _LINK.sub(relink, (ROOT / path).read_text(encoding="utf-8"))


def _commands() -> str:
    group = typer.main.get_command(app)
    whole = get_docs_for_click(obj=group, ctx=typer.Context(group), name="dlm-wm")
    return whole[whole.index("\n## ") :]


def _listing(source: str) -> str:
    path = ROOT / source
    text = "\n".join(sorted(each.name for each in path.glob("*.*"))) if path.is_dir() else path.read_text("utf-8")
    fence = "`" * 6
    front = "---\nsearch:\n  exclude: true\n---"
    return f"{front}\n# {source}\n\n{fence}{_LANGUAGES.get(path.suffix, 'text')}\n{text}\n{fence}\n"
