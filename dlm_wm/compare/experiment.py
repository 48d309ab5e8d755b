"""Writing and measuring one text for each arm and prompt. An arm is a policy at a pace."""

import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dlm_wm.compare import judges
from dlm_wm.compare.edits import Editor
from dlm_wm.embed.colored.pacing import AMPLE
from dlm_wm.embed.config import EmbedConfig
from dlm_wm.embed.denoising import Step
from dlm_wm.embed.graded.pacing import bits_to_name
from dlm_wm.embed.policies import POLICIES, State
from dlm_wm.errors import WatermarkWarning
from dlm_wm.files.journal import Journal
from dlm_wm.scheme.identity import format_identity
from dlm_wm.scheme.key import Key
from dlm_wm.watermark import Watermark

Row = dict[str, Any]
UNMARKED, BIAS_ALONE = "unmarked", "none"
_RUNGS = (0.6, 1, 1.5)  # times the pace, or the fixed strength


def ladder_of(policy: str) -> tuple[str, str, str]:
    return f"{policy}, weak", policy, f"{policy}, strong"


def usual_pace(key: Key, length: int) -> float:
    """About the bits a token that the default aims for in a text of this length."""
    return min(AMPLE, bits_to_name(key.layout) / length) if key.format.graded else AMPLE


def arms_for(
    policies: list[str], marking: dict[str, Any], ladder: bool, pace: float = AMPLE
) -> dict[str, dict[str, Any]]:
    """Each policy at three paces gives the price of evidence, which puts the policies at equal cost.

    `marking` has the EmbedOptions. If they set no pace or strength, the ladder is built around `pace`.
    """
    usual = EmbedConfig.of("none", marking)
    dial, setting = ("pace", usual.pace or pace) if usual.strength is None else ("strength", usual.strength)
    ladder = ladder and usual.pace != 0  # a mark that never pays has no price
    arms: dict[str, dict[str, Any]] = {UNMARKED: {"policy": "none", "strength": 0}}
    for policy in policies:
        for name, factor in zip(ladder_of(policy), _RUNGS, strict=True):
            if ladder or name == policy:
                arms[name] = marking | {"policy": policy} | ({} if name == policy else {dial: setting * factor})
    return arms


@dataclass(frozen=True)
class Experiment:
    """A key with the prompts, seeds and judge that every arm shares."""

    wm: Watermark
    prompts: list[str]
    judge: str
    human: list[str]  # words
    seed: int = 0
    batch_size: int = 8
    options: dict[str, Any] = field(default_factory=dict)  # for Watermark.stream

    def identity(self, index: int) -> int | None:
        return self.wm.identity_of(f"prompt {index}") if self.wm.key.layout.bits else None

    def check(self, rewriters: list[str]) -> None:
        """Load every model and check every prompt now, not after an hour's work."""
        self.wm.stream(self.prompts, 0, **self.options)
        judges.load_judge(self.judge)
        for rewriter in rewriters:
            judges.load_rewriter(rewriter)

    def run(
        self, arms: dict[str, dict[str, Any]], journal: Journal, on_progress: Callable[[str, float], None]
    ) -> list[Row]:
        """Fill in what the journal lacks, a batch of prompts at a time, so that a cut run has every arm."""
        done = {(row["arm"], row["index"], row["prompt"]): row for row in journal}
        keys = [(arm, index, prompt) for index, prompt in enumerate(self.prompts) for arm in arms]
        for first in range(0, len(self.prompts), self.batch_size):
            for arm, settings in arms.items():
                batch = range(first, min(first + self.batch_size, len(self.prompts)))
                missing = [index for index in batch if (arm, index, self.prompts[index]) not in done]
                before = sum(key in done for key in keys)

                def advance(share: float, arm: str = arm, before: int = before, size: int = len(missing)) -> None:
                    on_progress(arm, (before + share * size) / len(keys))

                rows = list(self._rows(arm, settings, missing, advance)) if missing else []
                journal.append(rows)
                done |= {(arm, row["index"], row["prompt"]): row for row in rows}
        return [done[key] for key in keys]

    def quality(self, index: int, text: str) -> Row:
        return {
            "log_perplexity": judges.log_perplexity(self.judge, self.prompts[index], text),
            "distinct_bigrams": judges.distinct_bigrams(text),
        }

    def outcome(self, text: str, identity: int | None) -> str:
        found = self.wm.detect(text)
        if set(found.identities) - {identity}:
            return "wrong"
        return "missed" if not found.watermarked else "exact" if found.identity == identity else "uncertain"

    def _rows(
        self, arm: str, settings: dict[str, Any], indices: list[int], advance: Callable[[float], None]
    ) -> Iterator[Row]:
        steps: list[Step] = []
        started = time.perf_counter()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", WatermarkWarning)  # unread texts are counted below
            results = self.wm.generate(
                [self.prompts[index] for index in indices],
                [self.identity(index) for index in indices],
                seed=[self.seed + index for index in indices],
                batch_size=len(indices),
                on_progress=advance,
                on_step=steps.append,
                **self.options | settings,
            )
        seconds = (time.perf_counter() - started) / len(indices)
        for place, (index, result) in enumerate(zip(indices, results, strict=True)):
            text, identity = result.text, result.identity
            known = self.wm.detect(text, identity=identity, spans=False, fpr=0.5)
            editor = Editor(self.human, judges.alternatives, np.random.default_rng([self.seed, index]))
            edited = editor.all_edits(text) if arm in POLICIES else {}
            own = [step for step in steps if (step.committed | step.refused)[place].any()]
            yield {
                "arm": arm,
                "index": index,
                "prompt": self.prompts[index],
                "text": text,
                "identity": format_identity(identity),
                "outcome": self.outcome(text, identity),
                "evidence": known.evidence,
                "holding": known.matches / max(known.pairs, 1),
                "regret": float(np.mean(result.regrets)) if result.regrets else None,
                "fair_regret": float(np.mean(result.fair_regrets)) if result.fair_regrets else None,
                "forward_passes": result.forward_passes,
                "seconds": seconds,
                **self.quality(index, text),
                "edits": {name: self.outcome(changed, identity) for name, changed in edited.items()},
                "filled": np.cumsum(
                    [int(s.committed[place].sum()) - int(s.revoked[place].sum()) for s in own]
                ).tolist(),
                "canvas": trace(own, place) if index == 0 else None,
            }

    def rewritten(self, rows: list[Row], rewriters: list[str], journal: Journal) -> list[Row]:
        done = {(row["rewriter"], row["text"]): row for row in journal}
        wanted = [(rewriter, row) for rewriter in rewriters for row in rows]
        for rewriter, row in wanted:
            if (key := (rewriter, row["text"])) not in done:
                new = judges.rewrite(*key)
                done[key] = {"rewriter": rewriter, "text": row["text"], "rewritten": new}
                done[key] |= {"meaning": judges.meaning_kept(row["text"], new)}
                done[key] |= {"outcome": self.outcome(new, self.identity(row["index"]))}
                journal.append([done[key]])
        return [done[rewriter, row["text"]] for rewriter, row in wanted]


def trace(steps: list[Step], row: int) -> list[str]:
    """A line for each step. `.` mask, `c` just committed, `r` revoked, `x` refused; then `h` holds, `f` does not."""
    lines, filled = [], np.False_
    for step in steps:
        filled = (filled | step.committed[row]) & ~step.revoked[row]
        kinds = [step.revoked[row], step.refused[row], step.committed[row], step.left[row] == State.HOLDS, filled]
        lines.append("".join(np.select(kinds, list("rxchf"), ".")))
    return lines
