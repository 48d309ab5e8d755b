"""Small files of a model, from a folder or the Hugging Face hub."""

import json
from pathlib import Path, PureWindowsPath
from typing import Any

from dlm_wm.errors import WatermarkError, first_line


def find_file(model: str, filename: str, *, download: bool = True, revision: str | None = None) -> Path | None:
    """The file's local path, or None if the model has none. The cache comes first, so detection works offline."""
    if Path(model).is_dir():
        path = Path(model, filename)
        return path if path.is_file() else None

    if is_folder(model):
        if not download:
            return None
        raise WatermarkError(
            f"Cannot load {model!r}: there is no such folder. Check the path. If a key's tokenizer has moved, say "
            "where with --tokenizer."
        )

    import huggingface_hub
    from huggingface_hub.errors import EntryNotFoundError, LocalEntryNotFoundError

    try:
        cached = huggingface_hub.try_to_load_from_cache(model, filename, revision=revision)
        if cached is not None or not download:
            return Path(cached) if isinstance(cached, str) else None
        return Path(huggingface_hub.hf_hub_download(model, filename, revision=revision))
    except Exception as error:  # the hub client lets its HTTP library's errors through
        absent = isinstance(error, EntryNotFoundError) and not isinstance(error, LocalEntryNotFoundError)
        if absent or not download:
            return None
        cause = trouble(error) or (
            f"it is no folder here, and the Hugging Face hub did not serve it ({first_line(error)}). Check the name "
            "and the connection, or give a local folder."
        )
        raise WatermarkError(f"Cannot load {model!r}: {cause}") from None


def trouble(error: BaseException) -> str | None:
    """The cause and the fix, if the error, or one that led to it, means a gated model or a hub out of reach."""
    from huggingface_hub import constants

    kinds = set()
    cause: BaseException | None = error
    while cause is not None:  # by name, since each release of the client has its own HTTP library
        kinds |= {kind.__name__ for kind in type(cause).__mro__}
        cause = cause.__cause__ or cause.__context__
    if "GatedRepoError" in kinds:
        return "the model is gated. Accept its terms on its Hugging Face page, then log in with `hf auth login`."
    if "OfflineModeIsEnabled" in kinds or (constants.HF_HUB_OFFLINE and "LocalEntryNotFoundError" in kinds):
        return "it is not in the cache, and offline mode is on. Unset HF_HUB_OFFLINE, or give a local folder."
    if kinds & {"ConnectionError", "ConnectError", "Timeout", "TimeoutException"}:
        return "it is not in the cache, and the Hugging Face hub is offline or out of reach. Connect, or give a folder."
    return None


def revision_of(model: str, path: Path) -> str | None:
    """The commit that a file from the hub belongs to. A folder has none."""
    return path.parent.name if not is_folder(model) and path.parent.parent.name == "snapshots" else None


def is_folder(model: str) -> bool:
    """Whether the name is a folder's, be it here or not."""
    windows = PureWindowsPath(model).is_absolute()  # a key may have been made on any system
    return windows or model.startswith(("/", ".")) or Path(model).is_dir()


def is_gone(model: str) -> bool:
    """Whether the name is a folder's that is not on this machine."""
    return is_folder(model) and not Path(model).is_dir()


def read_json(model: str, filename: str, revision: str | None = None) -> dict[str, Any]:
    """The file's content, or nothing if the model has no such file."""
    path = find_file(model, filename, revision=revision)
    try:
        return dict(json.loads(path.read_bytes())) if path else {}
    except (OSError, ValueError, TypeError) as error:
        raise WatermarkError(f"Cannot read {path}: {first_line(error)}. Download the model again.") from None


def portable_name(model: str) -> str:
    """A hub name as it is, and a folder as an absolute path, which still holds in another working directory."""
    return str(Path(model).resolve()) if Path(model).is_dir() else model
