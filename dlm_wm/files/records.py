"""The text in one row of a table: a field, a path into nested JSON, or the messages of a chat."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

from dlm_wm.errors import WatermarkError
from dlm_wm.files.encodings import plain_lines
from dlm_wm.files.extracts import Extract, is_prose, some

DEFAULT_FIELD = "text"
_MESSAGE_KEYS = ("text", "content", "parts", "value")  # where chat exports and model APIs keep what was said
_STEP = re.compile(r"\[(\d*|\*)\]|([^.\[\]]+)")
_MAX_DEPTH = 100

Found = Iterator[tuple[str, Any]]  # values, each with its path in the row


class MissingField(WatermarkError):
    """A table or row does not have the field that should hold the text."""


def texts_in(row: Any, field: str | None) -> list[tuple[str, Extract | WatermarkError]]:
    """The row's documents, each with its path. That is empty where the row is one document."""
    name = field or DEFAULT_FIELD
    try:
        if isinstance(row, str) and not field:
            return [("", Extract(plain_lines(row)))]
        if isinstance(row, Mapping) and isinstance(row.get(name), str):
            return [("", field_of(row, name, chosen=bool(field)))]
        if field:
            steps = [("", field)] if isinstance(row, Mapping) and field in row else _STEP.findall(field)
            found = [each for path, value in _select(row, steps, "") for each in _selected(path, value)]
        else:
            found = list(_messages(row, "")) if any(_key(path) in _MESSAGE_KEYS for path, _ in _strings(row)) else []
        return [(path.lstrip("."), Extract(plain_lines(text))) for path, text in found] or [("", _no_text(row, name))]
    except WatermarkError as error:
        return [("", error)]


def field_of(row: Mapping[str, Any], name: str, chosen: bool) -> Extract:
    """Prose in other fields counts as unread, unless the user chose this one."""
    text = row[name]
    prose = (
        path for path, other in _strings(row) if other is not text and is_prose(other) and not _repeats(other, text)
    )
    others = some(list(dict.fromkeys(repr(re.sub(r"\[\d+\]", "[]", path[1:])) for path in prose)), 4)
    why_short = f"The field {name!r} {'holds no more' if text.strip() else 'is empty'}."
    if others:
        why_short += f" There is more text in {others}: name it with --field."
    return Extract(plain_lines(text), (f"the text in {others}",) if others and not chosen else (), why_short)


def root_of(field: str) -> str:
    """The column in which a path begins."""
    return re.split(r"[.\[]", field.lstrip("."))[0]


def missing(field: str, fields: list[str]) -> WatermarkError:
    listed = ", ".join(repr(name[:40]) for name in fields[:12])
    return MissingField(f"There is no field {field!r}, only {listed or 'none'}. Name the text's field with --field.")


def _no_text(row: Any, field: str) -> WatermarkError:
    if not isinstance(row, Mapping):
        return WatermarkError("The row is not an object with fields. Write one object a line.")
    if field not in row:
        nested = (re.sub(r"\[\d+\]", "[]", path[1:]) for path, text in _strings(row) if is_prose(text))
        return missing(field, list(dict.fromkeys([*nested, *row])))
    kind = "null" if row[field] is None else type(row[field]).__name__
    return WatermarkError(f"The field {field!r} holds {kind}, not text. Name the text's field with --field.")


def _children(value: Any, path: str) -> Found:
    if path.count(".") + path.count("[") > _MAX_DEPTH:
        raise WatermarkError(f"The row is nested over the limit of {_MAX_DEPTH} levels deep. Flatten it.")
    if isinstance(value, Mapping):
        yield from ((f"{path}.{key}", each) for key, each in value.items())
    elif isinstance(value, list | tuple):
        yield from ((f"{path}[{index}]", each) for index, each in enumerate(value))


def _strings(value: Any, path: str = "") -> Found:
    if isinstance(value, str):
        yield path, value
    else:
        for inner, each in _children(value, path):
            yield from _strings(each, inner)


def _repeats(text: str, earlier: str) -> bool:
    """Whether `text` is part of `earlier`. A long `earlier` must match whole, to keep a row's cost linear."""
    return text == earlier or (len(earlier) <= 10_000 and text in earlier)


def _key(path: str) -> str:
    return path.rpartition(".")[2].partition("[")[0]


def _select(value: Any, steps: list[tuple[str, str]], path: str) -> Found:
    if not steps:
        yield path, value
        return
    index, key = steps[0]
    if key and isinstance(value, list):  # messages.content means messages[].content
        steps = [("", ""), *steps]
        key = ""
    for inner, each in _children(value, path):
        if (key or index) in ("", "*") or inner == (f"{path}.{key}" if key else f"{path}[{index}]"):
            yield from _select(each, steps[1:], inner)


def _selected(path: str, value: Any) -> Found:
    if isinstance(value, str):
        return iter([(path, value)])
    strings = list(_strings(value, path))
    if _key(path) in _MESSAGE_KEYS:
        return iter([(path, _said(value, path))] if strings else [])
    return iter(list(_messages(value, path)) or strings)


def _said(value: Any, path: str) -> str:
    """A message's text, which may come in parts."""
    return "\n".join(text for inner, text in _strings(value, path) if _key(inner) in _MESSAGE_KEYS or is_prose(text))


def _messages(value: Any, path: str, said: str = "") -> Found:
    """Each message, and any other prose. Exports often hold a message twice, whole and in parts."""
    children = sorted(_children(value, path), key=lambda child: _key(child[0]) not in _MESSAGE_KEYS)
    for inner, each in children:
        if isinstance(value, Mapping) and _key(inner) in _MESSAGE_KEYS:
            if not _repeats(text := _said(each, inner), said):
                said = text
                yield inner, text
        elif not isinstance(each, str):
            yield from _messages(each, inner, said)
        elif is_prose(each) and not _repeats(each, said):
            yield inner, each
