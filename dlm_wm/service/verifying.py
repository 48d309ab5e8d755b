"""Checking a saved result, offline."""

import hashlib
import json
import re
from pathlib import Path
from typing import Any

from dlm_wm.errors import WatermarkError
from dlm_wm.files.encodings import decode
from dlm_wm.service.content import text_hash
from dlm_wm.service.signing import json_fault, read_bytes, read_keys, read_text, signed_claims

_COMPACT = re.compile(r"eyJ[\w-]*\.[\w-]*\.[\w-]*")
_QUOTED = 300  # characters
_LAST_LINES = 4  # editors add and drop the empty lines that end a text


class InvalidResult(Exception):
    """The result is not what the service signed, or is not about this content."""


def verify(result: Path, public_key: Path) -> dict[str, Any]:
    """The signed claims. The plain copy that people read must agree with them in every field."""
    keys, cause = read_keys(public_key, "the public key")
    if not keys:
        raise WatermarkError(
            f"{public_key} holds no Ed25519 public key{cause}. Save the service's /.well-known/jwks.json."
        )
    token, plain = _split(result)
    claims = signed_claims(token, keys)
    if claims is None:
        raise InvalidResult("The signature does not hold: the result was changed, or another key signed it.")
    if plain is not None:
        changed = [name for name in claims | plain if name not in claims.keys() & plain.keys()]
        changed += [name for name in claims if name in plain and not _same(claims[name], plain[name])]
        if changed:
            raise InvalidResult(f"These fields are not as they were signed: {', '.join(changed)}.")
    return claims


def match_content(claims: dict[str, Any], path: Path) -> str:
    """How the file matches the signed hash: "exact", or "text" if it is pasted text that an editor has saved."""
    data, content = read_bytes(path, "the content"), claims["content"]
    if hashlib.sha256(data).hexdigest() == content["sha256"]:
        return "exact"
    if content["kind"] == "text":
        try:
            text = decode(data)
        except WatermarkError:
            raise InvalidResult(f"The result is about a text, and {path} is not text.") from None
        endings = {text, text.removesuffix("\n"), *(text.rstrip("\n") + "\n" * count for count in range(_LAST_LINES))}
        if content["sha256"] in {text_hash(each.replace("\n", end)) for each in endings for end in ("\n", "\r\n")}:
            return "text"
    raise InvalidResult(
        f"The result is about other content than {path}: their hashes differ. One changed space is enough."
    )


def _split(path: Path) -> tuple[str, dict[str, Any] | None]:
    text = read_text(path, "the result")
    if _COMPACT.fullmatch(bare := "".join(text.split())):  # mail wraps long lines
        return bare, None
    cause = ""
    try:
        plain = json.loads(text, object_pairs_hook=_once_each)
    except (ValueError, RecursionError) as error:
        plain, cause = None, json_fault(error)
    if isinstance(plain, dict) and plain.keys() == {"error"}:  # curl -o saves one without a word
        refusal = str(plain["error"])[:_QUOTED]
        raise WatermarkError(f"{path} holds the service's refusal, and no result. It says: {refusal!r}")
    if not isinstance(plain, dict) or not isinstance(plain.get("jws"), str):
        raise WatermarkError(
            f"{path} is not one whole signed result{cause}. Give the JSON from /v1/detect, or its jws field."
        )
    return plain.pop("jws"), plain


def _once_each(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Refuses a repeated field: a person would read its first value, but the parser its last."""
    fields = dict(pairs)
    if len(fields) < len(pairs):
        raise InvalidResult("A field appears twice, so the result was changed.")
    return fields


def _same(signed: Any, plain: Any) -> bool:
    """Equality of JSON values: true is not 1, but 1.0 is, since JavaScript and jq rewrite it so."""
    if isinstance(signed, dict) and isinstance(plain, dict):
        return signed.keys() == plain.keys() and all(_same(signed[name], plain[name]) for name in signed)
    if isinstance(signed, list) and isinstance(plain, list):
        return len(signed) == len(plain) and all(map(_same, signed, plain))
    return signed == plain and isinstance(signed, bool) == isinstance(plain, bool)
