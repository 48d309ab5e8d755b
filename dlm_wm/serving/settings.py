"""What the operator set, and what a request may ask for.

The settings are environment variables, because both engines start processes of their own and pass those on.
"""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache
from typing import Any

from dlm_wm.embed.config import EmbedConfig
from dlm_wm.errors import WatermarkError, check_integer
from dlm_wm.loading.tokenizers import vocabulary_for
from dlm_wm.scheme.fingerprint import Fingerprint
from dlm_wm.scheme.identity import identity_of, parse_identity
from dlm_wm.scheme.key import Key

PREFIX = "DLM_WM_"
_NUMBERS = ("STRENGTH", "PACE", "FLOOR")
_PROTECTION = ("PROTECT", "PROTECT_WORDS", "THINKING")
NAMES = ("KEY", "TOKENIZER", "IDENTITY", "USER", "ALLOW", "REPORT", "COMPILE", *_NUMBERS, *_PROTECTION)
_PERMISSIONS = ("identity", "opt-out")
_FIELDS = _IDENTITY, _USER, _MARK = "dlm_wm_identity", "dlm_wm_user", "dlm_wm_mark"
_SWITCH = {"1": True, "true": True, "0": False, "false": False}
_LONGEST_VALUE = 1000  # characters or bits; an error quotes the value that it refuses
DEFAULT_REPORT = 200  # tokens; the EU's Code of Practice asks for a mark on texts longer than this


@dataclass(frozen=True)
class Settings:
    """The DLM_WM_ environment variables, parsed and checked."""

    fingerprint: Fingerprint = field(repr=False)
    config: EmbedConfig
    identity: int  # of a request that names none
    allowed: frozenset[str]
    report: int  # the length from which an answer with too little evidence is logged, or 0 to log none
    compile: bool  # whether the step goes through torch.compile

    @classmethod
    def read(cls, environ: Mapping[str, str]) -> "Settings":
        given = {name: environ[PREFIX + name].strip() for name in NAMES if PREFIX + name in environ}
        # An empty value is most often a variable that a launch script failed to fill in.
        if empty := [name for name, value in given.items() if not value]:
            raise WatermarkError(f"{PREFIX}{empty[0]} is empty. Give it a value, or unset it.")
        if "KEY" not in given:
            raise WatermarkError(f"{PREFIX}KEY is not set. Set it to the path of a key file from `dlm-wm keygen`.")
        if re.search(r"[{\n]|^[0-9a-fA-F]{64}$", given["KEY"]):  # a missing file's name would be logged
            raise WatermarkError(f"{PREFIX}KEY seems to hold a key. Set it to the path of the key file instead.")
        allowed = frozenset(given.get("ALLOW", "").replace(",", " ").split())
        if unknown := allowed.difference(_PERMISSIONS):
            raise WatermarkError(f"{PREFIX}ALLOW takes {' and '.join(_PERMISSIONS)}, not {min(unknown)!r}.")
        report = _number("REPORT", given["REPORT"], int) if "REPORT" in given else DEFAULT_REPORT
        check_integer(f"{PREFIX}REPORT", report, 0)
        options: dict[str, Any] = {
            name.lower(): _number(name, given[name], float) for name in _NUMBERS if name in given
        }
        if "PROTECT" in given:
            options["protect"] = _switch(f"{PREFIX}PROTECT", given["PROTECT"])
        if "PROTECT_WORDS" in given:
            options["protect_words"] = _comma_separated(given["PROTECT_WORDS"])
        if "THINKING" in given:
            options["thinking"] = _comma_separated(given["THINKING"])
            if len(options["thinking"]) != 2:
                raise WatermarkError(
                    f"{PREFIX}THINKING takes the opening and the closing marker with a comma between them, such as "
                    f"<think>,</think>, not {given['THINKING']!r}."
                )
        compiled = _switch(f"{PREFIX}COMPILE", given.get("COMPILE", False))
        key = Key.load(given["KEY"])
        fingerprint = Fingerprint(key, vocabulary_for(key, given.get("TOKENIZER") or key.tokenizer))
        identity = _parse_identity(key, {PREFIX + name: given.get(name) for name in ("IDENTITY", "USER")})
        if identity is None and key.layout.bits:
            raise WatermarkError(
                f"Set {PREFIX}IDENTITY to a number, or {PREFIX}USER to a name: it marks the requests that name none."
            )
        return cls(fingerprint, EmbedConfig.of(None, options), identity or 0, allowed, report, compiled)

    def identity_for(self, extra: object) -> int | None:
        """The identity of a request with these extra fields, or None if it is to stay unmarked."""
        fields = extra if isinstance(extra, Mapping) else {}
        ours = {name: value for name, value in fields.items() if str(name).lower().startswith(("dlm_wm", "dlm-wm"))}
        for name, value in ours.items():
            if name not in _FIELDS:
                raise WatermarkError(f"Unknown field {name[:50]!r}. A request takes {', '.join(_FIELDS)}.")
            # A null is refused too: a gateway that lost its user must not get the default identity unnoticed.
            size = value.bit_length() if isinstance(value, int) else len(value) if isinstance(value, str) else None
            if size is None or size > _LONGEST_VALUE:
                raise WatermarkError(f"{name} must be a whole number or a string, and not a very long one.")
        if ours.keys() - {_MARK}:
            self.require("identity", "name an identity")
        identity = _parse_identity(self.fingerprint.key, {name: ours.get(name) for name in (_IDENTITY, _USER)})
        if not _switch(_MARK, ours.get(_MARK, True)):
            self.require("opt-out", "turn the mark off")
            return None
        if self.config.off:
            return None
        return self.identity if identity is None else identity

    def require(self, permission: str, action: str) -> None:
        if permission not in self.allowed:
            raise WatermarkError(
                f"This server does not let a request {action}. Its operator can add {permission} to {PREFIX}ALLOW."
            )

    def no_logprobs(self) -> WatermarkError:
        """The error for a marked request that asks for log-probabilities which would show the key's choices."""
        other_way = f", or set {_MARK} to false" if "opt-out" in self.allowed else ""
        return WatermarkError(
            f"This server gives no log-probabilities with a marked answer. Leave out logprobs{other_way}."
        )

    def check_tokenizer(self, tokenizer: Any) -> None:
        self.fingerprint.vocabulary.check_same(tokenizer)

    def summary(self) -> str:
        """All that decides the mark, and nothing secret."""
        allowed = " and ".join(sorted(self.allowed)) or "nothing"
        return (
            f"key {self.fingerprint.key.id}, identity {self.identity:#x}, requests may ask for {allowed}, {self.config}"
        )


def configured() -> bool:
    """Any one setting counts, so that a misspelt name for the key is an error and not an unmarked server."""
    return any(PREFIX + name in os.environ for name in NAMES)


@cache
def current() -> Settings:
    return Settings.read(os.environ)


def _parse_identity(key: Key, fields: dict[str, Any]) -> int | None:
    """The identity from a field for a number and a field for a user's name, in that order."""
    (by_number, number), (by_name, name) = fields.items()
    if number is not None and name is not None:
        raise WatermarkError(f"Give {by_number} or {by_name}, not both.")
    try:
        if name is not None:
            return identity_of(key, str(name))
        return None if number is None else parse_identity(number, key.layout.bits)
    except WatermarkError as error:
        cause = str(error).replace("--user or Watermark.identity_of", by_name)
        raise WatermarkError(f"{by_number if name is None else by_name}: {cause}") from None


def _comma_separated(value: str) -> tuple[str, ...]:
    return tuple(part.strip() for part in value.split(",") if part.strip())


def _switch(name: str, value: object) -> bool:
    if str(value).lower() not in _SWITCH:
        raise WatermarkError(f"{name} must be true or false, not {value!r}.")
    return _SWITCH[str(value).lower()]


def _number(name: str, value: str, kind: type) -> Any:
    try:
        return kind(value)
    except ValueError:
        raise WatermarkError(f"{PREFIX}{name} must be a {'whole ' * (kind is int)}number, not {value!r}.") from None
