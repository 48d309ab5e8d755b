"""How hard to mark, and for whom."""

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, TypedDict

from dlm_wm.embed.policies import POLICIES
from dlm_wm.errors import WatermarkError, WatermarkWarning, check_choice, check_integer, check_number

DEFAULT_POLICY = "none"
DEFAULT_FLOOR = 0.02
DEFAULT_PATIENCE = 2
DEFAULT_BUDGET = 0.5


class EmbedOptions(TypedDict, total=False):
    """The keyword arguments of every method that marks text. None stands for an option's default.

    Attributes:
        strength: A fixed bias, the paper's γ. By default the bias follows `pace`. 0 turns the mark off.
        pace: Bits of evidence a token to aim for. By default, what naming the identity needs.
            0 never pays: a sampled text carries what keyed draws give for free, and a greedy one nothing.
        horizon: The most tokens that a text will have. A short text is then marked harder, to be named in time,
            and one that is too short for that is not changed.
        floor: No token below this share of the best token's probability is lifted. Default 0.02.
        protect: Leave code, numbers, copied text and an answer's opening as the model has them. Default True.
        protect_words: More words that the mark neither puts in nor takes out, such as a product's name.
        thinking: The two markers around a model's thinking, which is not shown. By default, the tokenizer's.
        salt: Varies the mark between one identity's texts. By default it follows from the prompt and the seed.
        threshold: The confidence at which your loop commits a token out of turn. The mark keeps that decision.
        patience: How often a commit policy may refuse or revoke one position. Default 2.
        budget: The extra steps that a commit policy may take, as a share of the schedule's own. Default 0.5.
    """

    strength: float | None
    pace: float | None
    horizon: int | None
    floor: float | None
    protect: bool | None
    protect_words: Sequence[str] | None
    thinking: tuple[str, str] | None
    salt: int | None
    threshold: float | None
    patience: int | None
    budget: float | None


@dataclass(frozen=True)
class EmbedConfig:
    """A commit policy and the EmbedOptions, checked, with the defaults filled in."""

    policy: str = DEFAULT_POLICY
    strength: float | None = None
    pace: float | None = None
    patience: int = DEFAULT_PATIENCE
    budget: float = DEFAULT_BUDGET
    floor: float = DEFAULT_FLOOR
    protect: bool = True
    salt: int | None = None
    threshold: float | None = None
    horizon: int | None = None
    protect_words: tuple[str, ...] = ()
    thinking: tuple[str, str] | None = None

    def __post_init__(self) -> None:
        check_choice("policy", self.policy, tuple(POLICIES))
        if self.strength is not None:
            check_number("strength", self.strength, 0, 1000)
        if self.pace is not None:
            check_number("pace", self.pace, 0, 5)
        if self.horizon is not None:
            check_integer("horizon", self.horizon, 1)
        check_integer("patience", self.patience, 0, 1000)
        check_number("budget", self.budget, 0, 1000)
        check_number("floor", self.floor, 0, 1)
        check_choice("protect", self.protect, (False, True))
        object.__setattr__(self, "protect_words", _strings("protect_words", self.protect_words, '["Acme", "gratis"]'))
        if self.thinking is not None:
            object.__setattr__(self, "thinking", _strings("thinking", self.thinking, '("<think>", "</think>")', 2))
        if self.salt is not None:
            check_integer("salt", self.salt, 0)
        if self.threshold is not None:
            check_number("threshold", self.threshold, 0, 1)
        if self.off:
            warnings.warn("Strength 0 turns the bias off: the text will carry no mark.", WatermarkWarning, stacklevel=5)

    @classmethod
    def of(cls, policy: str | None, settings: dict[str, Any]) -> "EmbedConfig":
        """None stands for a setting's default."""
        if unknown := settings.keys() - cls.__dataclass_fields__.keys():
            raise WatermarkError(
                f"Unknown setting {min(unknown)!r}. Marking takes {', '.join(cls.__dataclass_fields__)}."
            )
        given: dict[str, Any] = settings | {"policy": policy}
        return cls(**{name: value for name, value in given.items() if value is not None})

    @property
    def off(self) -> bool:
        return self.strength == 0

    @property
    def remasks(self) -> bool:
        return self.policy != "none"

    def require_no_policy(self, reason: str) -> None:
        if self.remasks:
            raise WatermarkError(
                f"Policy {self.policy!r} masks positions again, but {reason}. Use policy 'none' here; for the other "
                "policies use wm.hook in a masked-diffusion loop of your own, or wm.generate with a masked model."
            )


def _strings(name: str, given: object, example: str, count: int | None = None) -> tuple[str, ...]:
    strings = tuple(given) if isinstance(given, Iterable) and not isinstance(given, str) else None
    usable = strings is not None and all(isinstance(each, str) and each.strip() for each in strings)
    if strings is None or not usable or count not in (None, len(strings)):
        raise WatermarkError(
            f"{name} takes {count or 'a list of'} strings, none blank, such as {example}, not {given!r}."
        )
    return strings
