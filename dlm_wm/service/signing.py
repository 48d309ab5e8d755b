"""The service's Ed25519 key, and the JWS that it puts around each result."""

import json
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from joserfc import jws
from joserfc.errors import JoseError, SecurityWarning
from joserfc.jwk import OKPKey

from dlm_wm.errors import WatermarkError, check_size, first_line
from dlm_wm.files.encodings import decode

ALGORITHM = "EdDSA"  # RFC 9864 calls it Ed25519, but every JOSE library knows this name
TYPE = "dlm-wm-result"
MAX_FILE_BYTES = 100_000_000
_WEB = "http:", "https:"


class Signer:
    """Signs results with the service's private key."""

    def __init__(self, key: OKPKey) -> None:
        self._key, self.id = key, key.thumbprint()

    @classmethod
    def open(cls, path: Path) -> "Signer":
        """The key in a file, which is made if there is none."""
        if not os.path.lexists(path):
            _create(path)
        keys, cause = read_keys(path, "the signing key")
        if len(keys) != 1 or not keys[0].is_private:
            raise WatermarkError(
                f"{path} is not a private Ed25519 key as a JWK{cause}. Restore it from a backup, or give "
                "--signing-key a new path to have one made."
            )
        if os.name == "posix" and path.stat().st_mode & 0o077:
            raise WatermarkError(f"Others have access to the signing key, and could forge results: chmod 600 {path}")
        return cls(keys[0])

    @property
    def public_keys(self) -> dict[str, Any]:
        public = {name: self._key[name] for name in ("kty", "crv", "x")}
        return {"keys": [public | {"kid": self.id, "alg": ALGORITHM, "use": "sig"}]}

    def sign(self, claims: dict[str, Any]) -> dict[str, Any]:
        """The claims, and beside them a JWS that holds them all."""
        header = {"alg": ALGORITHM, "typ": TYPE, "kid": self.id}
        with _registry() as registry:
            return claims | {"jws": jws.serialize_compact(header, json.dumps(claims), self._key, registry=registry)}


def signed_claims(token: str, keys: list[OKPKey]) -> dict[str, Any] | None:
    """None unless one of the keys signed this very token as a result."""
    for key in keys:
        try:
            with _registry() as registry:
                opened = jws.deserialize_compact(token, key, registry=registry)
        except (JoseError, ValueError, TypeError, AttributeError, RecursionError):
            continue
        if opened.protected.get("typ") == TYPE:
            return json.loads(opened.payload)
    return None


def read_keys(path: Path, what: str) -> tuple[list[OKPKey], str]:
    """The Ed25519 keys in a JWK or a JWK set, and any `json_fault`."""
    text = read_text(path, what)
    try:
        fields = json.loads(text)
        listed = [each for each in fields.get("keys", [fields]) if each.get("crv") == "Ed25519"]
        keys = [OKPKey.import_key(each) for each in listed]
        # A private key whose public half was edited would sign results that nobody can check.
        return [key for key in keys if OKPKey.import_key(key.as_pem(private=False))["x"] == key["x"]], ""
    except (JoseError, ValueError, TypeError, KeyError, AttributeError, RecursionError) as error:
        return [], json_fault(error)


def json_fault(error: Exception) -> str:
    """A clause that says where a file stops being JSON, or nothing. It never quotes the file, which may be secret."""
    if not isinstance(error, json.JSONDecodeError):
        return ""
    return f": it is not JSON, at line {error.lineno}, column {error.colno}" if error.doc.strip() else ": it is empty"


def read_bytes(path: Path, what: str) -> bytes:
    try:
        with open(sys.stdin.fileno() if str(path) == "-" else path, "rb", closefd=str(path) != "-") as file:
            data = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        fix = "Nothing is fetched: save it, and give the file" if str(path).startswith(_WEB) else "Check the path"
        raise WatermarkError(f"Cannot read {what} in {path}: {first_line(error)}. {fix}.") from None
    check_size(len(data), str(path), MAX_FILE_BYTES, "bytes")
    return data


def read_text(path: Path, what: str) -> str:
    data = read_bytes(path, what)
    try:
        return decode(data)
    except WatermarkError:
        raise WatermarkError(f"{path} is not text, so it cannot be {what}. Check the path.") from None


def _create(path: Path) -> None:
    key = OKPKey.generate_key("Ed25519")
    try:
        with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w", encoding="ascii") as file:
            file.write(json.dumps(key.as_dict(private=True)) + "\n")
            file.flush()
            os.fsync(file.fileno())
    except OSError as error:
        raise WatermarkError(
            f"Cannot write a signing key to {path}: {first_line(error)}. Give --signing-key another path."
        ) from None


@contextmanager
def _registry() -> Iterator[jws.JWSRegistry]:
    registry = jws.JWSRegistry(algorithms=[ALGORITHM])
    registry.max_payload_length = MAX_FILE_BYTES  # the operator's result has a row for each document
    with warnings.catch_warnings(action="ignore", category=SecurityWarning):  # about the algorithm's name
        yield registry
