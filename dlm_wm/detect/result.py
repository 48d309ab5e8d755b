"""What detection answers, in fields and in words."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dlm_wm.scheme.identity import format_identity

DEFAULT_FPR = 1e-6


@dataclass(frozen=True)
class Span:
    """A marked passage. Offsets count characters, or tokens if token ids were given."""

    start: int
    end: int
    identity: int | None
    p_value: float
    names: tuple[str, ...]  # the candidates with this identity; several, if they collide
    key_id: str
    uncertain_fragments: int
    # (n, 2): the offsets of each holding pair's second token. A forger would like these, so they are never printed.
    holding: np.ndarray = field(repr=False, compare=False)

    def to_dict(self) -> dict[str, Any]:
        return {name: value for name, value in _plain(self).items() if name != "holding"}


@dataclass(frozen=True)
class Detection:
    """`identity`, `names`, `key_id` and `uncertain_fragments` are those of the strongest span, named ones first."""

    watermarked: bool
    identity: int | None
    p_value: float
    spans: tuple[Span, ...] = ()
    names: tuple[str, ...] = ()
    key_id: str | None = None
    uncertain_fragments: int = 0
    pairs: int = 0  # independent pairs in the test that gave the p-value,
    matches: int = 0  # how many of them hold,
    evidence: float = 0.0  # and -log2 of that test's own p-value, before the corrections
    too_short: bool = False
    gave_up: bool = False
    fpr: float = DEFAULT_FPR  # the threshold for the p-value
    weighted: bool = False  # whether the test that gave the p-value used a proxy
    another_identity: bool = False  # one identity was tested and not named, but a blind read names another,
    another_p_value: float | None = None  # with this p-value
    tested_identity: int | None = None  # the number that `identity=` was read as

    def __bool__(self) -> bool:
        return self.watermarked

    @property
    def identities(self) -> list[int]:
        """Every identity named, in the text's order."""
        return list(dict.fromkeys(span.identity for span in self.spans if span.identity is not None))

    @property
    def summary(self) -> str:
        odds = f"p = {self.p_value:.2g}"
        another = (
            f" The text carries another identity than the tested one (p = {self.another_p_value:.2g}). To read it, "
            "detect with no identity or user."
            if self.another_identity
            else ""
        )
        if self.tested_identity is not None:
            number = self.tested_identity
            another += f" The tested identity was read as {number:#x}, which is {number} in decimal."
        if self.too_short:
            return f"Not found: there was too little text to tell ({self.pairs} distinct pairs of tokens)."
        if not self.watermarked:
            unfinished = " The search gave up before it had ruled out every identity." if self.gave_up else ""
            return f"Not found ({odds}; the threshold is {self.fpr:g}).{unfinished}{another}"
        if self.identity is None and not self.uncertain_fragments:
            return f"Watermarked, under a key that carries no identity ({odds})."
        if self.identity is None:
            return f"Watermarked, identity uncertain ({odds}; fragments in doubt: {self.uncertain_fragments}).{another}"
        named = {span.identity: describe(span) for span in self.spans if span.identity is not None}
        return f"Watermarked: {'; '.join(named.values())} ({odds})."

    def to_dict(self) -> dict[str, Any]:
        return _plain(self) | {
            "spans": [span.to_dict() for span in self.spans],
            "tested_identity": format_identity(self.tested_identity),
        }


def describe(span: Span) -> str:
    if span.identity is None:
        return "identity uncertain" if span.uncertain_fragments else "no identity"
    whose = f", which belongs to {' or '.join(span.names)}" if span.names else ""
    collision = " (these names collide, and cannot be told apart)" if len(span.names) > 1 else ""
    return f"identity {format_identity(span.identity)}{whose}{collision}"


def _plain(result: Span | Detection) -> dict[str, Any]:
    return vars(result) | {"identity": format_identity(result.identity), "names": list(result.names)}
