"""Facts about model families, read from models/*.toml. docs/models.md describes the fields."""

import os
import re
import tomllib
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
from functools import cache
from pathlib import Path
from typing import Any, TypedDict

from dlm_wm.errors import WatermarkError, check_choice, check_integer, check_number, first_line
from dlm_wm.loading import hub

_PACKAGE = Path(__file__).parents[1]
# A wheel holds the profiles inside the package; a checkout holds them beside it.
_FOLDER = _PACKAGE / "models" if (_PACKAGE / "models").is_dir() else _PACKAGE.parent / "models"
_HINTS = re.compile("diffu|dllm|mdlm|bd3lm|llada|sdar", re.IGNORECASE)  # in the names of converted models


class SamplingOptions(TypedDict, total=False):
    """How our own loops draw text, marked or not. An option that is left out, or None, comes from the model's profile.

    Attributes:
        length: The most tokens to write.
        block_length: A masked model fills this many positions before it goes on to the next ones.
        tokens_per_step: Masks filled after each forward pass.
        lookahead: Masks that the model is shown after the current block. -1 shows them all.
        remasking: Which masks are filled first: the most confident ("low_confidence"), or any ("random").
        temperature: 0 is greedy.
        top_k: Draw among this many of the likeliest tokens. 0 keeps every token.
        top_p: Draw among the likeliest tokens that together have this probability.
        repeat_penalty: Taken off a token's logit for each of its recent uses, up to three.
        words_only: Ban special, whitespace and broken-byte tokens.
        chat: Apply the tokenizer's chat template, if it has one.
        chat_options: Variables of that template, such as Qwen3's enable_thinking.
    """

    length: int | None
    block_length: int | None
    tokens_per_step: int | None
    lookahead: int | None
    remasking: str | None
    temperature: float | None
    top_k: int | None
    top_p: float | None
    repeat_penalty: float | None
    words_only: bool | None
    chat: bool | None
    chat_options: dict[str, Any] | None


@dataclass(frozen=True)
class Sampling:
    """The SamplingOptions, checked. The defaults suit masked encoders, which loop without them."""

    length: int = 128
    block_length: int = 8
    tokens_per_step: int = 1
    lookahead: int = 4
    remasking: str = "low_confidence"
    temperature: float = 1.0
    top_k: int = 50
    top_p: float = 1.0
    repeat_penalty: float = 1.5
    words_only: bool = True
    chat: bool = True
    chat_options: dict[str, Any] = field(default_factory=dict, hash=False)

    def __post_init__(self) -> None:
        for name, low in {"length": 1, "block_length": 1, "tokens_per_step": 1, "lookahead": -1, "top_k": 0}.items():
            check_integer(name, getattr(self, name), low)
        check_choice("remasking", self.remasking, ("low_confidence", "random"))
        check_number("temperature", self.temperature, 0)
        check_number("top_p", self.top_p, 1e-6, 1)
        check_number("repeat_penalty", self.repeat_penalty, 0)
        check_choice("words_only", self.words_only, (False, True))
        check_choice("chat", self.chat, (False, True))
        if not isinstance(self.chat_options, dict) or not all(isinstance(name, str) for name in self.chat_options):
            raise WatermarkError(f"chat_options must be a dict of names and values, not {self.chat_options!r}.")

    def updated(self, **changes: Any) -> "Sampling":
        if unknown := changes.keys() - vars(self).keys():
            raise WatermarkError(f"Unknown setting {min(unknown)!r}. Sampling takes {', '.join(vars(self))}.")
        return replace(self, **{name: value for name, value in changes.items() if value is not None})


@dataclass(frozen=True)
class Profile:
    """How to load and run one family of models."""

    names: tuple[str, ...] = ()
    model_types: tuple[str, ...] = ()
    loop: str = "masked"
    loader: str = "AutoModelForMaskedLM"
    remote_code: bool = False
    transformers: str = ""  # the versions that its code needs, in words: "4.57", "4.52 to 4.53" or "5.16 or later"
    extra: str = ""  # ours, which installs them
    tokenizer: str | None = None
    split_pattern: str | None = None
    mask_id: int | None = None
    end_ids: tuple[int, ...] = ()
    window: int | None = None
    head: str | None = None
    shifted: bool = False
    attention_mask: bool = True
    attention_block: int | None = None  # a position sees its own block of this length, and those before it
    timesteps: bool = False
    thinking: tuple[
        str, ...
    ] = ()  # the markers before and after the model's thinking, if not the tokenizer's usual ones
    colors: int = 8  # of a new key. A chat model's few good tokens seldom include one color in 32.
    sampling: Sampling = field(default_factory=Sampling)
    family: str = field(default="", compare=False)  # the name of a shipped profile's file
    assumed: bool = field(default=False, compare=False)  # that the model is autoregressive, which is in doubt

    def __post_init__(self) -> None:
        check_choice("loop", self.loop, ("masked", "causal", "llada2", "diffusion-gemma"))
        check_choice("colors", self.colors, (2, 4, 8, 16, 32))
        for name in ("remote_code", "shifted", "attention_mask", "timesteps"):
            check_choice(name, getattr(self, name), (False, True))
        for name in ("loader", "transformers", "extra", "tokenizer", "split_pattern", "head"):
            if not isinstance(getattr(self, name), str | None):
                raise WatermarkError(f"{name} must be text, not {getattr(self, name)!r}.")
        for name in ("mask_id", "window", "attention_block"):
            check_integer(name, getattr(self, name) or 0, 0)
        markers = isinstance(self.thinking, tuple) and all(
            isinstance(each, str) and each.strip() for each in self.thinking
        )
        if not markers or len(self.thinking) not in (0, 2):
            raise WatermarkError(
                f'thinking must be two markers, such as ["<think>", "</think>"], not {self.thinking!r}.'
            )
        for token in self.end_ids:
            check_integer("each of end_ids", token, 0)

    @property
    def masks(self) -> bool:
        """Whether the model's loop has masks, which the commit policies need."""
        return self.loop in ("masked", "llada2")

    @classmethod
    def from_table(cls, table: dict[str, Any], source: object = "the key's profile") -> "Profile":
        known = {name: None for name in cls.__dataclass_fields__ if name not in ("family", "assumed")}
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
    if not table:
        raise WatermarkError(f"The profile {path} is empty. Fill it in (docs/models.md), or leave it out.")
    Profile.from_table(table, path)
    return table


@cache
def shipped() -> dict[str, Profile]:
    paths = sorted(_FOLDER.glob("*.toml"))
    return {path.stem: replace(Profile.from_table(read_table(path)), family=path.stem) for path in paths}


def find_profile(model: str, download: bool = True) -> Profile:
    """The profile of a hub name or a folder. A model of no known family gets one from its configuration."""
    for profile in shipped().values():
        if any(fnmatchcase(model.lower(), pattern.lower()) for pattern in profile.names):
            return profile
    if not download and not hub.find_file(model, "config.json", download=False):
        return Profile()
    return profile_from_config(hub.read_json(model, "config.json"), model)


def profile_from_config(config: dict[str, Any], name: str) -> Profile:
    architecture = "".join(config.get("architectures") or ())
    kinds = architecture, config.get("model_type")  # in this order: LLaDA-MoE shares LLaDA's model type
    found = next((each for kind in kinds for each in shipped().values() if kind in each.model_types), None)
    if found is None and config.get("is_encoder_decoder") is True:
        return shipped()["encoder-decoder"]
    causal = found.loop == "causal" if found else architecture.endswith(("ForCausalLM", "LMHeadModel"))
    mask_id = config.get("mask_token_id")
    if not causal:
        found = found or Profile()
        return replace(found, mask_id=mask_id) if isinstance(mask_id, int) else found
    # Many diffusion models keep the class name, or even the type, of the autoregressive model that they were made from.
    signs = config.get("auto_map") or mask_id is not None or _HINTS.search(Path(name).name)
    return replace(found or shipped()["autoregressive"], assumed=found is None or bool(signs))
