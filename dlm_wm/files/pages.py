"""Showing users' text on a page or a terminal, so that it stays text."""

import re
from pathlib import Path
from typing import Any

from dlm_wm.errors import WatermarkError, first_line

# Controls, the marks that reorder a line, and lone surrogates. Tabs and line breaks are left to the caller.
_UNSAFE = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u2028\u2029\u202a-\u202e\u2066-\u2069\ud800-\udfff]")


def harmless(text: str) -> str:
    return _UNSAFE.sub(lambda match: match[0].encode("unicode_escape").decode(), text)


def one_line(text: str) -> str:
    return harmless(text).replace("\n", "\\n")


def check_replaceable(path: Path) -> None:
    """A page replaces an earlier page of ours, never a key or a document."""
    if path.is_file() and path.stat().st_size:
        with path.open("rb") as file:
            if b'<meta name="generator" content="dlm-wm">' not in file.read(256):
                raise WatermarkError(f"{path} exists, and is not an earlier report. Choose another path.")
    elif not path.parent.is_dir() or path.is_dir():
        raise WatermarkError(f"Cannot write {path}: give the name of a file in a folder that exists.")


def write_page(path: Path, template: str, *, private: bool = False, **values: Any) -> None:
    """Fill one of our templates. Every value is escaped. A private page is readable by its owner alone."""
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("dlm_wm"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    page = harmless(environment.get_template(template).render(**values))
    try:
        path.touch(0o600 if private else 0o666)
        if private and path.is_file():
            path.chmod(0o600)  # an earlier report may have been left open to others
        path.write_text(page, encoding="utf-8")
    except OSError as error:
        raise WatermarkError(f"Cannot write {path}: {first_line(error)}. Choose another path.") from None
