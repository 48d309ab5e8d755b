"""How hard to mark, and for whom."""

import warnings
from dataclasses import dataclass
from typing import Any

from dlm_wm.embed.policies import POLICIES
from dlm_wm.errors import WatermarkError, WatermarkWarning, check_choice, check_integer, check_number

DEFAULT_POLICY = "none"
DEFAULT_FLOOR = 0.02
DEFAULT_PATIENCE = 2
DEFAULT_BUDGET = 0.5


@dataclass(frozen=True)
class EmbedConfig:
    policy: str = DEFAULT_POLICY
    strength: float | None = None  # None lets the strength follow `pace`
    pace: float | None = None  # bits of evidence a token to aim for; None takes what is cheap, and what is needed
    patience: int = DEFAULT_PATIENCE
    budget: float = DEFAULT_BUDGET  # extra steps, as a share of the schedule's own
    floor: float = DEFAULT_FLOOR  # no token below this share of the best one's probability is lifted
    protect: bool = True  # leave code, numbers, copied text and an answer's opening as the model has them
    salt: int | None = None  # None derives it from the prompt and the identity
    threshold: float | None = None  # the confidence at which the loop commits out of turn; None if it is not known
    horizon: int | None = None  # the most tokens that a text will have, if that is known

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
