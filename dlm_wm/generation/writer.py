"""From prompts to verified text, a batch at a time."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import repeat

import numpy as np

from dlm_wm.errors import WatermarkError, check_integer
from dlm_wm.generation.loops import LOOPS
from dlm_wm.generation.task import GenerationTask, PreparedPrompt
from dlm_wm.inference.prompts import Prompt, encode_plain, encode_prompt
from dlm_wm.scheme.identity import spread

Seeds = int | Sequence[int] | None


@dataclass(frozen=True)
class Generated:
    """One text that `Watermark.generate` wrote."""

    text: str  # without the prompt
    identity: int | None  # None under a key of 0 bits
    verified: bool  # whether the identity can be read back from `text` alone
    forward_passes: int
    tokens: list[int] = field(repr=False)
    # For each token, the best token's log-probability minus its own. None where a pipeline drew it.
    regrets: list[float] | None = field(default=None, repr=False)


def prepare(
    task: GenerationTask, prompts: Sequence[Prompt], suffixes: Sequence[str], identities: list[int], seed: Seeds
) -> list[PreparedPrompt]:
    """Encode and check every prompt before any is written."""
    model, length = task.model, task.sampling.length
    if len(suffixes) != len(prompts):
        raise WatermarkError(f"Got {len(suffixes)} suffixes for {len(prompts)} prompts. Give one, or one for each.")
    if any(suffixes) and model.profile.loop != "masked":
        raise WatermarkError("This model writes from left to right and cannot fill a gap. Drop the suffix.")
    rows = []
    each = zip(prompts, suffixes, spread(identities, len(prompts)), _generators(seed, len(prompts)), strict=True)
    for number, (prompt, suffix, identity, generator) in enumerate(each, 1):
        ids = encode_prompt(model.tokenizer, prompt, task.sampling.chat, task.mask_id, task.sampling.chat_options)
        after = encode_plain(model.tokenizer, suffix, task.mask_id)
        if model.window and len(ids) + length + len(after) > model.window:
            raise WatermarkError(
                f"Prompt {number} has {len(ids) + len(after)} tokens, and with a length of {length} that is beyond the "
                f"model's window of {model.window}. Shorten the prompt or lower the length."
            )
        rows.append(PreparedPrompt(prompt, ids, after, identity, generator))
    return rows


def write(
    task: GenerationTask,
    rows: list[PreparedPrompt],
    batch_size: int,
    verify: Callable[[list[str], list[int]], list[bool]],
) -> Iterator[Generated]:
    """Yield the texts as each batch is finished. `verify` takes a batch's texts and identities."""
    check_integer("batch_size", batch_size, 1)
    for start in range(0, len(rows), batch_size):
        batch = rows[start : start + batch_size]

        def on_progress(share: float, start: int = start, size: int = len(batch)) -> None:
            task.on_progress((start + share * size) / len(rows))

        sampled = LOOPS[task.model.profile.loop](replace(task, on_progress=on_progress), batch)
        texts = [task.fingerprint.vocabulary.decode(tokens) for tokens in sampled.tokens]
        identities = [row.identity for row in batch]
        verified = verify(texts, identities)
        carried = [identity if task.fingerprint.layout.bits else None for identity in identities]
        passes, regrets = sampled.forward_passes.tolist(), sampled.regrets or repeat(None)
        yield from map(Generated, texts, carried, verified, passes, sampled.tokens, regrets)


def _generators(seed: Seeds, count: int) -> list[np.random.Generator]:
    """One seed s stands for the list s, s + 1, ..., so a row can be repeated alone."""
    if seed is None:
        return [np.random.default_rng() for _ in range(count)]
    for each in seed if isinstance(seed, Sequence) else [seed]:
        check_integer("seed", each, 0)
    seeds = seed if isinstance(seed, Sequence) else range(seed, seed + count)
    if len(seeds) != count:
        raise WatermarkError(f"Got {len(seeds)} seeds for {count} prompts. Give one, or one for each.")
    return [np.random.default_rng(each) for each in seeds]
