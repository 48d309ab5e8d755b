"""The key and its file. docs/format.md is the specification."""

import hashlib
import json
import os
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from dlm_wm.errors import WatermarkError, first_line
from dlm_wm.scheme.formats import FORMATS, KeyFormat
from dlm_wm.scheme.layout import Layout

FORMAT = "dlm-wm-key"
VERSION = max(FORMATS)
SECRET_BYTES = 32
_MAX_FILE_BYTES = 1 << 20


@dataclass(frozen=True)
class Key:
    """A secret, and the settings and tokenizer that it is used with."""

    secret: bytes = field(repr=False)
    layout: Layout
    model: str
    tokenizer: str
    vocabulary_sha256: str
    split_pattern: str | None = None  # for a tokenizer that ships without tokenizer.json
    profile: dict[str, Any] | None = field(default=None, hash=False)  # the user's own, if they gave one
    version: int = 2
    revision: str | None = None  # the tokenizer's commit on the hub

    def __post_init__(self) -> None:
        if self.format.graded != bool(self.layout.seal_percent):
            raise WatermarkError("A key has a seal if, and only if, it is of format 3.")

    def hash(self, purpose: bytes, message: bytes, size: int = 32) -> bytes:
        return hashlib.blake2b(message, key=self.secret, person=purpose, digest_size=size).digest()

    @property
    def format(self) -> KeyFormat:
        return FORMATS[self.version]

    @property
    def id(self) -> str:
        """A public name for the key, which also catches a key file edited by hand."""
        settings = " ".join(f"{value:d}" for value in self._settings.values())
        return self.hash(b"key-id", f"{settings} {self.vocabulary_sha256}".encode(), 8).hex()

    @property
    def _settings(self) -> dict[str, Any]:
        return {name: getattr(self.layout, name) for name in self.format.settings}

    def to_json(self) -> str:
        tokenizer = {"name": self.tokenizer, "sha256": self.vocabulary_sha256, "split_pattern": self.split_pattern}
        tokenizer |= {"revision": self.revision} if self.revision else {}
        fields = {"format": FORMAT, "version": self.version, "id": self.id, "secret": self.secret.hex()}
        fields |= self._settings | {"model": self.model, "tokenizer": tokenizer, "profile": self.profile}
        return json.dumps(fields, indent=2) + "\n"

    def save(self, path: str | os.PathLike[str]) -> None:
        try:
            descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
            with os.fdopen(descriptor, "w", encoding="utf-8") as file:
                file.write(self.to_json())
                file.flush()
                os.fsync(descriptor)
        except FileExistsError:
            raise WatermarkError(
                f"{path} already exists, and a key is never overwritten: text marked under it could no longer be "
                "read. Choose another path."
            ) from None
        except OSError as error:
            raise WatermarkError(f"Cannot write the key to {path}: {first_line(error)}. Choose another path.") from None

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Key":
        try:
            with Path(path).open("rb") as file:
                data = file.read(_MAX_FILE_BYTES)
        except OSError as error:
            raise WatermarkError(
                f"Cannot read the key file {path}: {first_line(error)}. Check the path, or make a key with "
                "`dlm-wm keygen`."
            ) from None
        return cls.from_json(data, str(path))

    @classmethod
    def from_json(cls, data: str | bytes, source: str = "The key") -> "Key":
        def damaged(cause: str) -> WatermarkError:
            return WatermarkError(f"{source} is not a whole key file: {cause}. Restore it from a backup.")

        # Errors are raised `from None` and quote no content, so that the secret cannot reach a log.
        try:
            fields = json.loads(data)
        except (ValueError, RecursionError):
            raise damaged("it is cut short, or is not JSON") from None
        if not isinstance(fields, dict) or fields.get("format") != FORMAT:
            raise WatermarkError(f"{source} is not a dlm-wm key file. Make one with `dlm-wm keygen`.")
        version = fields.get("version")
        if isinstance(version, int) and version > VERSION:
            raise WatermarkError(
                f"{source} has key format version {version}, newer than the {VERSION} read here. Upgrade dlm-wm."
            )
        if version not in tuple(FORMATS):
            raise damaged("its version is missing or unknown")
        try:
            key, stated_id = cls._from_fields(fields), fields["id"]
        except KeyError as error:
            raise damaged(f"the field {error} is missing") from None
        except WatermarkError as error:
            raise damaged(first_line(error)) from None
        except (TypeError, ValueError):
            raise damaged(f"a field has the wrong type, or the secret is not {2 * SECRET_BYTES} hex digits") from None
        if stated_id != key.id:
            raise damaged("its secret or settings were changed after it was made, and no longer match its id")
        return key

    @classmethod
    def _from_fields(cls, fields: dict[str, Any]) -> "Key":
        layout = Layout(*(fields[name] for name in FORMATS[fields["version"]].settings))
        secret, tokenizer = bytes.fromhex(fields["secret"]), fields["tokenizer"]
        names = fields["model"], tokenizer["name"], tokenizer["sha256"]
        pattern, profile = tokenizer.get("split_pattern"), fields.get("profile")
        typed = isinstance(pattern, str | None) and isinstance(profile, dict | None)
        revision = tokenizer.get("revision")
        typed &= revision is None or bool(re.fullmatch("[0-9a-f]{40,64}", revision))
        if len(secret) != SECRET_BYTES or not typed or not all(isinstance(name, str) for name in names):
            raise TypeError
        return cls(secret, layout, *names, pattern, profile, int(fields["version"]), revision)


def throwaway_secret(seed: int) -> bytes:
    """A secret that anyone can derive, so that a demo or a measurement can be repeated. It must mark no real text."""
    return hashlib.sha256(f"dlm-wm throwaway {seed}".encode()).digest()
