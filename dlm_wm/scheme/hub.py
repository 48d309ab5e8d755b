"""Small files of a model, from a folder or the Hugging Face hub."""

import json
from pathlib import Path
from typing import Any

from dlm_wm.errors import WatermarkError, first_line


def find_file(model: str, filename: str, *, download: bool = True) -> Path | None:
    """The file's local path, or None if the model has none. The cache comes first, so detection works offline."""
    if Path(model).is_dir():
        path = Path(model, filename)
        return path if path.is_file() else None

    if Path(model).is_absolute() or model.startswith("."):
        if not download:
            return None
        raise WatermarkError(
            f"Cannot load {model!r}: there is no such folder. Check the path. If a key's tokenizer has moved, say "
            "where with --tokenizer."
        )

    import huggingface_hub
    from huggingface_hub.errors import EntryNotFoundError, LocalEntryNotFoundError

    try:
        cached = huggingface_hub.try_to_load_from_cache(model, filename)
        if cached is not None or not download:
            return Path(cached) if isinstance(cached, str) else None
        return Path(huggingface_hub.hf_hub_download(model, filename))
    except Exception as error:  # the hub client lets its HTTP library's errors through
        absent = isinstance(error, EntryNotFoundError) and not isinstance(error, LocalEntryNotFoundError)
        if absent or not download:
            return None
        raise WatermarkError(
            f"Cannot load {model!r}: it is no folder here, and the Hugging Face hub did not serve it "
            f"({first_line(error)}). Check the name and the connection, or give a local folder."
        ) from None


def read_json(model: str, filename: str) -> dict[str, Any]:
    """The file's content, or nothing if the model has no such file."""
    path = find_file(model, filename)
    try:
        return dict(json.loads(path.read_bytes())) if path else {}
    except (OSError, ValueError, TypeError) as error:
        raise WatermarkError(f"Cannot read {path}: {first_line(error)}. Download the model again.") from None


def portable_name(model: str) -> str:
    """A hub name as it is, and a folder as an absolute path, which still holds in another working directory."""
    return str(Path(model).resolve()) if Path(model).is_dir() else model
