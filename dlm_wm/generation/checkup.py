"""A short trial of a key on a model: what ran, whether the mark got in, and if not, why."""

import math
import traceback
from collections.abc import Iterable
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import torch
import transformers

from dlm_wm.analysis.planning import Sample, plan_from_samples
from dlm_wm.detect.detector import Detector
from dlm_wm.errors import WatermarkError, first_line
from dlm_wm.generation import writer
from dlm_wm.generation.generator import TextGenerator
from dlm_wm.generation.task import GenerationTask
from dlm_wm.inference.denoiser import Denoiser, network_of
from dlm_wm.inference.prompts import Prompt, encode_plain
from dlm_wm.loading.profiles import Profile

QUESTIONS = ("Write a few paragraphs on why people keep gardens.", "Describe a walk through an old town, at length.")
OPENINGS = ("The mayor said on Monday that the new plan", "Doctors in the region have been struggling because")
LENGTH = 128
CONFIDENCE = 0.95
_SURE = 20  # bits from all the texts together, which chance gives a few times in a hundred thousand
_PROBE = (
    "The children walked home from school together, and their mother was waiting for them at the door of the house."
)
_NO_CHOICE = (
    "The model leaves little to choose from: it is sure of its tokens, or writes code and numbers. Try a --prompt that "
    "asks for prose, raise --temperature, or lower --floor."
)
_SHORTER = "To read shorter texts, make a key with fewer --bits, raise --temperature, or lower --floor."
_LOOPS = {
    "masked": "our masked-diffusion sampler",
    "causal": "transformers' generate, one token at a time",
    "llada2": "diffusers' LLaDA2Pipeline",
    "diffusion-gemma": "transformers' DiffusionGemma generate",
}


@dataclass(frozen=True)
class Checkup:
    """What `Watermark.check` found. It is true if the mark gets in. A field is None if the trial did not get that far.

    Attributes:
        model: The model's name.
        versions: Those of PyTorch and transformers.
        profile: The profile that was used.
        loop: The kind of loop that ran.
        settings: The settings that matter most, in words.
        error: Why the model did not load or run.
        marked: Whether the texts together carry more evidence than chance gives.
        texts: What the model wrote.
        tokens: Their tokens, in all.
        verified: How many of them give their identity back to a reader who has only the key.
        evidence_per_token: In bits, for such a reader.
        tokens_needed: The length at which such a reader names 95% of texts like these.
        advice: What to change.
        tokens_needed_with_model: The same length for a reader who also has the model, as the embedder estimates it.
        regret: The mean of the best token's log-probability minus the chosen one's.
        fair_regret: What unmarked sampling would have had at the same positions.
    """

    model: str
    versions: str
    profile: str | None = None
    loop: str | None = None
    settings: str | None = None
    error: str | None = None
    marked: bool = False
    texts: tuple[str, ...] = ()
    tokens: int = 0
    verified: int = 0
    evidence_per_token: float | None = None
    tokens_needed: int | None = None
    advice: tuple[str, ...] = ()
    tokens_needed_with_model: int | None = None
    regret: float | None = None
    fair_regret: float | None = None

    def __bool__(self) -> bool:
        return self.marked

    def __str__(self) -> str:
        return self.summary

    @property
    def summary(self) -> str:
        facts = {"Model": self.model, "Profile": self.profile, "Loop": self.loop and _LOOPS[self.loop]}
        facts |= {"Settings": self.settings, "Versions": self.versions}
        facts["Sample"] = " ".join(self.texts[0].split())[:200] if self.texts else None
        lines = [f"{name + ':':<10}{value}" for name, value in facts.items() if value]
        return "\n".join([*lines, "", *self._verdict(), *self.advice])

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    def _verdict(self) -> list[str]:
        if self.error:
            return [f"The check could not finish. {self.error}"]
        count = len(self.texts)
        trial = f"{count} texts, {self.tokens} tokens in all" if count > 1 else f"1 text of {self.tokens} tokens"
        if not self.marked:
            return [f"The mark does NOT get in: there is too little of it to tell from chance in {trial}."]
        lines = [
            f"The mark gets in: {self.evidence_per_token:.2f} bits of evidence a token. At this length it reads "
            f"back from {self.verified} of {trial}.",
            f"A text like these needs about {self.tokens_needed} tokens to be read {CONFIDENCE:.0%} of the time.",
        ]
        if self.tokens_needed_with_model is not None:
            lines.append(
                f"A reader who also has the model (detect --proxy) needs about {self.tokens_needed_with_model}."
            )
        if self.regret is not None and self.fair_regret is not None:
            lines.append(f"The regret is {self.regret:.2f} nats a token, against {self.fair_regret:.2f} unmarked.")
        return lines


def check(
    generator: TextGenerator,
    model: Any = None,
    prompts: Iterable[Prompt] | None = None,
    *,
    length: int | None = None,
    seed: int = 0,
    batch_size: int = 8,
    **options: Any,
) -> Checkup:
    """A failure is part of the answer, beside all that was learned before it."""
    report = Checkup(generator.name(model), f"torch {torch.__version__}, transformers {transformers.__version__}")
    options.setdefault("horizon", None)  # the trial's shortness must not make the mark try harder than it will in use
    try:
        profile = generator.profile(model)
        report = replace(report, profile=_described(profile, generator.fingerprint.key.profile), loop=profile.loop)
        task = generator.task(model=model, length=LENGTH if length is None else length, **options)
        report = replace(report, settings=_settings(task))
        chats = task.sampling.chat and getattr(task.model.tokenizer, "chat_template", None)
        given = [prompts] if isinstance(prompts, str) else list(prompts or (QUESTIONS if chats else OPENINGS))
        identity = 0xC0FFEE % (1 << task.fingerprint.layout.bits)
        rows = writer.prepare(task, given, [""] * len(given), [identity], seed)
        return _measured(report, task, list(writer.write(task, rows, batch_size)))
    except WatermarkError as error:
        return replace(report, error=str(error))
    except Exception as error:  # the model's own code
        place = traceback.extract_tb(error.__traceback__)[-1]
        return replace(
            report, error=f"{type(error).__name__} in {place.filename}, line {place.lineno}: {first_line(error)}."
        )


def _described(profile: Profile, own: object) -> str:
    if own is not None:
        return "the key's own"
    if profile.assumed:
        return "none fits, so the model is taken to be autoregressive"
    return profile.family or "none fits, so the model is run as a masked encoder"


def _settings(task: GenerationTask) -> str:
    network, profile = task.model.network, task.model.profile
    parts = [f"temperature {task.sampling.temperature:g}", f"floor {task.config.floor:g}"]
    parts += [] if task.config.pace is None else [f"pace {task.config.pace:g}"]
    parts += [f"key format {task.fingerprint.key.format.version}"]
    parts += [f"{task.fingerprint.layout.bits} bits", f"{task.fingerprint.layout.colors} colors"]
    parts += [f"mask id {task.mask_id}"] * profile.masks + ["shifted logits"] * profile.shifted
    if hasattr(network, "dtype") and hasattr(network, "device"):
        parts.append(f"{str(network.dtype).removeprefix('torch.')} on {network.device}")
    return ", ".join(parts)


def _measured(report: Checkup, task: GenerationTask, results: list[writer.Generated]) -> Checkup:
    read = Detector([task.fingerprint], identity=results[0].identity, spans=False, fpr=0.5)
    found = [read(each.text) for each in results]
    tokens, pairs = sum(len(each.tokens) for each in results), sum(each.pairs for each in found)
    evidence, verified = sum(each.evidence for each in found), sum(each.verified for each in results)
    marked = bool(verified) or sum(-math.log2(each.p_value or 1e-300) - 1 for each in found) > _SURE
    if marked:
        samples = [
            Sample(len(text.tokens), len(text.text.split()), own.pairs, own.matches, own.evidence, text.model_evidence)
            for text, own in zip(results, found, strict=True)
        ]
        plan = plan_from_samples(task.fingerprint.layout, samples, confidence=CONFIDENCE)
        report = replace(report, tokens_needed=plan.tokens, tokens_needed_with_model=plan.tokens_with_model)

    advice = _wrong_shift(task)
    if verified < len(results):
        as_written = sum(read(each.tokens).evidence for each in results)
        advice.append(_fault(task, results, pairs, evidence, as_written) or (_SHORTER if marked else _NO_CHOICE))
    return replace(
        report,
        marked=marked,
        texts=tuple(each.text for each in results),
        tokens=tokens,
        verified=verified,
        evidence_per_token=evidence / max(tokens, 1),
        advice=tuple(advice),
        regret=_mean(each.regrets for each in results),
        fair_regret=_mean(each.fair_regrets for each in results),
    )


def _mean(rows: Iterable[list[float] | None]) -> float | None:
    values = [value for row in rows for value in row or ()]
    return sum(values) / len(values) if values else None


def _fault(
    task: GenerationTask, results: list[writer.Generated], pairs: int, evidence: float, as_written: float
) -> str | None:
    tokens = sum(len(each.tokens) for each in results)
    if task.config.off:
        return "Strength 0 turns the bias off."
    if task.config.pace == 0 and not task.sampling.temperature:
        return "Pace 0 takes only what sampling gives, and at temperature 0 that is nothing. Raise one of the two."
    if 2 * tokens < len(results) * task.sampling.length:
        return "The texts ended early. Try a --prompt that asks for more, and check the chat template and end_ids."
    if as_written > 1.5 * evidence + _SURE:
        return "The tokens carry the mark, but their text encodes to other tokens. Check the sample and the tokenizer."
    if 2 * pairs < tokens - len(results):  # a text's first token ends no pair
        return "The texts repeat themselves, or are mostly blank. Check the profile's mask_id, or raise --temperature."
    if task.sampling.length < LENGTH:
        return "These texts are short. Try a greater --length."
    if task.config.pace == 0:
        return "Pace 0 leaves little evidence. Read with the model, try a greater --length, or drop --pace 0."
    return None


@torch.inference_mode()
def _wrong_shift(task: GenerationTask) -> list[str]:
    """With the wrong `shifted` the mark still gets in, but into nonsense. Known words show which way is right."""
    profile, ids = task.model.profile, np.array([encode_plain(task.model.tokenizer, _PROBE, task.mask_id)])
    if profile.loop != "masked":
        return []
    where = (np.arange(ids.shape[1]) % 4 == 3)[None]

    def surprise(shifted: bool) -> float:
        denoise = Denoiser(network_of(task.model), replace(profile, shifted=shifted))
        logits = denoise(np.where(where, task.mask_id, ids), where).cpu()
        return float(torch.nn.functional.cross_entropy(logits, torch.as_tensor(ids[where])))

    other = surprise(not profile.shifted)
    if other > 5 or surprise(profile.shifted) < other + 2:  # nats: a model that knows English gets these under 5
        return []
    return [
        f"The profile looks wrong: known words come out far better with shifted = {str(not profile.shifted).lower()}."
    ]
