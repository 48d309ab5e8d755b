"""Derives the install for detecting alone from the full project, so that the two cannot drift apart."""

import re
import tomllib
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface
from hatchling.metadata.plugin.interface import MetadataHookInterface

_HERE = Path(__file__).parent
# A source archive cannot reach the folder above it, so it carries a copy.
_FULL = _HERE / "full" if (_HERE / "full").is_dir() else _HERE.parent


class Metadata(MetadataHookInterface):
    """The full project's metadata, less the libraries that only marking, planning and comparing need."""

    def update(self, metadata: dict[str, Any]) -> None:
        full = tomllib.loads((_FULL / "pyproject.toml").read_text(encoding="utf-8"))["project"]
        metadata |= {name: full[name] for name in ("license", "requires-python", "scripts")}
        metadata["version"] = full["version"] + "+detect"
        metadata["dependencies"] = [
            each for each in full["dependencies"] if re.split(r"[^\w.-]", each)[0] not in self.config["without"]
        ]
        metadata["optional-dependencies"] = {
            name: full["optional-dependencies"][name] for name in self.config["extras"]
        }


class Files(BuildHookInterface):
    """Puts the full project's code into the wheel or the source archive."""

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        if version == "editable":
            raise ValueError(
                "The install for detecting alone cannot be editable. Leave out -e, or install the full one."
            )
        if self.target_name == "wheel":
            places = {"dlm_wm": "dlm_wm", "models": "dlm_wm/models", "LICENSE": "dlm_wm/LICENSE"}
        else:
            places = {name: f"full/{name}" for name in ("dlm_wm", "models", "LICENSE", "pyproject.toml")}
        build_data["force_include"] |= {str(_FULL / name): place for name, place in places.items()}
