"""Facts about model families, read from models/*.toml. docs/models.md describes the fields."""

import os
import tomllib
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
from functools import cache
from pathlib import Path
from typing import Any

from dlm_wm.errors import WatermarkError, check_choice, check_integer, check_number, first_line
from dlm_wm.scheme import hub

_PACKAGE = Path(__file__).parents[1]
# A wheel holds the profiles inside the package; a checkout holds them beside it.
_FOLDER = _PACKAGE / "models" if (_PACKAGE / "models").is_dir() else _PACKAGE.parent / "models"


@dataclass(frozen=True)
class Sampling:
    """How text is drawn, marked or not. The defaults suit masked encoders, which loop without them."""

    length: int = 128
    block_length: int = 8
    tokens_per_step: int = 1
    lookahead: int = 4  # masks shown after the current block; -1 shows them all
    remasking: str = "low_confidence"
    temperature: float = 1.0
    top_k: int = 50  # 0 keeps every token
    top_p: float = 1.0
    repeat_penalty: float = 1.5
    words_only: bool = True  # ban special, whitespace and broken-byte tokens
    chat: bool = True  # apply the tokenizer's chat template, if it has one

    def __post_init__(self) -> None:
        for name, low in {"length": 1, "block_length": 1, "tokens_per_step": 1, "lookahead": -1, "top_k": 0}.items():
            check_integer(name, getattr(self, name), low)
        check_choice("remasking", self.remasking, ("low_confidence", "random"))
        check_number("temperature", self.temperature, 0)
        check_number("top_p", self.top_p, 1e-6, 1)
        check_number("repeat_penalty", self.repeat_penalty, 0)
        check_choice("words_only", self.words_only, (False, True))
        check_choice("chat", self.chat, (False, True))

    def updated(self, **changes: Any) -> "Sampling":
        if unknown := changes.keys() - vars(self).keys():
            raise WatermarkError(f"Unknown setting {min(unknown)!r}. Sampling takes {', '.join(vars(self))}.")
        return replace(self, **{name: value for name, value in changes.items() if value is not None})


@dataclass(frozen=True)
class Profile:
    names: tuple[str, ...] = ()
    model_types: tuple[str, ...] = ()
    loop: str = "masked"
    loader: str = "AutoModelForMaskedLM"
    remote_code: bool = False
    transformers: str = ""  # the versions that its code needs, in words
    tokenizer: str | None = None
    split_pattern: str | None = None
    mask_id: int | None = None
    end_ids: tuple[int, ...] = ()
    window: int | None = None
    head: str | None = None
    shifted: bool = False
    attention_mask: bool = True
    timesteps: bool = False
    colors: int = 8  # of a new key. A chat model's few good tokens seldom include one color in 32.
    sampling: Sampling = field(default_factory=Sampling)

    def __post_init__(self) -> None:
        check_choice("loop", self.loop, ("masked", "causal", "llada2", "diffusion-gemma"))
        check_choice("colors", self.colors, (2, 4, 8, 16, 32))
        for name in ("remote_code", "shifted", "attention_mask", "timesteps"):
            check_choice(name, getattr(self, name), (False, True))
        for name in ("loader", "transformers", "tokenizer", "split_pattern", "head"):
            if not isinstance(getattr(self, name), str | None):
                raise WatermarkError(f"{name} must be text, not {getattr(self, name)!r}.")
        for name in ("mask_id", "window"):
            check_integer(name, getattr(self, name) or 0, 0)
        for token in self.end_ids:
            check_integer("each of end_ids", token, 0)

    @property
    def masks(self) -> bool:
        """Whether the model's loop has masks, which the commit policies need."""
        return self.loop in ("masked", "llada2")

    @classmethod
    def from_table(cls, table: dict[str, Any], source: object = "the key's profile") -> "Profile":
        known = cls.__dataclass_fields__
        try:
            if unknown := table.keys() - known.keys():
                raise WatermarkError(f"unknown field {min(unknown)!r}; the fields are {', '.join(known)}")
            values: dict[str, Any] = {name: tuple(v) if isinstance(v, list) else v for name, v in table.items()}
            values["sampling"] = Sampling().updated(**table.get("sampling", {}))
            return cls(**values)
        except (WatermarkError, TypeError) as error:
            raise WatermarkError(f"Cannot use {source}: {first_line(error)}. See docs/models.md.") from None


def read_table(path: str | os.PathLike[str]) -> dict[str, Any]:
    try:
        data = Path(path).read_bytes()
        table = tomllib.loads(data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"))
    except (OSError, ValueError) as error:
        raise WatermarkError(f"Cannot read the profile {path}: {first_line(error)}. Give a UTF-8 TOML file.") from None
    Profile.from_table(table, path)
    return table


@cache
def shipped() -> dict[str, Profile]:
    return {path.stem: Profile.from_table(read_table(path)) for path in sorted(_FOLDER.glob("*.toml"))}


def find_profile(model: str) -> Profile:
    """The profile of a hub name or a folder. A model of no known family gets one from its configuration."""
    for profile in shipped().values():
        if any(fnmatchcase(model.lower(), pattern.lower()) for pattern in profile.names):
            return profile
    config = hub.read_json(model, "config.json")
    architecture = "".join(config.get("architectures") or ())
    for kind in (architecture, config.get("model_type")):  # LLaDA-MoE shares LLaDA's model type
        for profile in shipped().values():
            if kind in profile.model_types:
                return profile
    if architecture.endswith(("ForCausalLM", "LMHeadModel")):
        return replace(shipped()["gpt2"], colors=Profile.colors)
    return Profile()
