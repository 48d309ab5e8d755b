"""How hard to mark, and for whom."""

import warnings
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
        pace: Bits of evidence a token to aim for. By default, what is cheap, and what naming the identity needs.
        horizon: The most tokens that a text will have. A short text is then marked harder, to be named in time.
        floor: No token below this share of the best token's probability is lifted. Default 0.02.
        protect: Leave code, numbers, copied text and an answer's opening as the model has them. Default True.
        salt: Varies the mark between one identity's texts. By default it is derived from the prompt.
        threshold: The confidence at which your loop commits a token out of turn. The mark keeps that decision.
        patience: How often a commit policy may refuse or revoke one position. Default 2.
        budget: The extra steps that a commit policy may take, as a share of the schedule's own. Default 0.5.
    """

    strength: float | None
    pace: float | None
    horizon: int | None
    floor: float | None
    protect: bool | None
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

    def __post_init__(self) -> None:
        check_choice("policy", self.policy, tuple(POLICIES))
        if self.strength is not None:
            check_number("strength", self.strength, 0, 1000)
        if self.pace is not None:
            check_number("pace", self.pace, 0, 5, exclusive=True)
        if self.horizon is not None:
            check_integer("horizon", self.horizon, 1)
        check_integer("patience", self.patience, 0, 1000)
        check_number("budget", self.budget, 0, 1000)
        check_number("floor", self.floor, 0, 1)
        check_choice("protect", self.protect, (False, True))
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
