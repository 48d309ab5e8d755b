"""From prompts to verified text, a batch at a time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from dlm_wm.errors import WatermarkError, check_integer
from dlm_wm.generation.loops import LOOPS
from dlm_wm.generation.sampler import Sampled
from dlm_wm.generation.task import GenerationTask, PreparedPrompt
from dlm_wm.inference.prompts import Prompt, encode_plain, encode_prompt, encode_source
from dlm_wm.integrations.outputs import Answer
from dlm_wm.integrations.request import EmbedRequest
from dlm_wm.readback import Readable, verified_by
from dlm_wm.scheme.identity import spread

Seeds = int | Sequence[int] | None


@dataclass(frozen=True)
class Generated:
    """One text that `Watermark.generate` wrote.

    Attributes:
        text: Without the prompt.
        identity: None under a key of 0 bits.
        verified: Whether the identity can be read back from `text`, less any thinking.
        regrets: For each token, the best token's log-probability minus its own. None where a pipeline drew it.
        fair_regrets: What an unmarked draw at the same position would have had, in expectation.
        readable: By anyone with the "key", only with the "model" too, or "no".
        model_evidence: About how many bits a reader with the model would get, for a causal model under format 3.
    """

    text: str
    identity: int | None
    verified: bool
    forward_passes: int
    tokens: list[int] = field(repr=False)
    regrets: list[float] | None = field(default=None, repr=False)
    fair_regrets: list[float] | None = field(default=None, repr=False)
    readable: Readable | None = None
    model_evidence: float | None = field(default=None, repr=False)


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
        if model.has_encoder:
            ids = encode_source(model.tokenizer, prompt)
        else:
            ids = encode_prompt(model.tokenizer, prompt, task.sampling.chat, task.mask_id, task.sampling.chat_options)
        after = encode_plain(model.tokenizer, suffix, task.mask_id)
        needed = max(len(ids), length) if model.has_encoder else len(ids) + length + len(after)
        if model.window and needed > model.window:
            raise WatermarkError(
                f"Prompt {number} has {len(ids) + len(after)} tokens, and with a length of {length} that is beyond the "
                f"model's window of {model.window}. Shorten the prompt or lower the length."
            )
        rows.append(PreparedPrompt(prompt, ids, after, identity, generator))
    return rows


def write(
    task: GenerationTask, rows: list[PreparedPrompt], batch_size: int, request: EmbedRequest | None = None
) -> Iterator[Generated]:
    """Yield the texts as each batch is finished. With a `request`, warn or raise for those that are not verified."""
    check_integer("batch_size", batch_size, 1)
    for start in range(0, len(rows), batch_size):
        batch = rows[start : start + batch_size]

        def on_progress(share: float, start: int = start, size: int = len(batch)) -> None:
            task.on_progress((start + share * size) / len(rows))

        sampled = LOOPS[task.model.profile.loop](replace(task, on_progress=on_progress), batch)
        results = _read_back(task, batch, sampled, request.read_with if request else "key")
        if request:
            request.report([each.readable or "no" for each in results], [each.text for each in results])
        yield from results


def _read_back(
    task: GenerationTask, rows: list[PreparedPrompt], sampled: Sampled, read_with: Readable
) -> list[Generated]:
    unknown = [None] * len(rows)
    regrets, fair_regrets = sampled.regrets or unknown, sampled.fair_regrets or unknown
    answers = sampled.answers or [
        Answer(np.array(row.ids, int), own) for row, own in zip(rows, sampled.tokens, strict=True)
    ]
    readable = task.request(rows).read_back(answers)
    verified = verified_by(readable, read_with)
    return [
        Generated(
            text=task.fingerprint.vocabulary.decode(sampled.tokens[i]),
            identity=row.identity if task.fingerprint.layout.bits else None,
            verified=verified[i],
            forward_passes=int(sampled.forward_passes[i]),
            tokens=sampled.tokens[i],
            regrets=regrets[i],
            fair_regrets=fair_regrets[i],
            readable=readable[i],
            model_evidence=answers[i].model_evidence,
        )
        for i, row in enumerate(rows)
    ]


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
