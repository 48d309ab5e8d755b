"""docs/architecture.md points at code that exists."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[1]


def test_every_file_and_name_is_there():
    cited = re.findall(r"`([\w/]+(?:/|\.py))(?::(\w+))?`", (ROOT / "docs/architecture.md").read_text(encoding="utf-8"))
    assert len(cited) > 50
    missing = []
    for path, name in cited:
        places = [ROOT / folder / path for folder in ("dlm_wm", "dlm_wm/detect", "dlm_wm/embed", ".")]
        found = next((place for place in places if place.exists()), None)
        if not found or (name and not re.search(rf"(def |class |\n){name}\b", found.read_text(encoding="utf-8"))):
            missing.append((path, name))
    assert not missing
