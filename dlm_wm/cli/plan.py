"""dlm-wm plan."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from dlm_wm.analysis.options import PlanOptions
from dlm_wm.cli import options as o
from dlm_wm.cli.model_options import KeyFormat
from dlm_wm.cli.terminal import note, say, say_json
from dlm_wm.detect.detector import DEFAULT_FPR
from dlm_wm.errors import WatermarkError, require_library
from dlm_wm.files.documents import Document, documents
from dlm_wm.files.pages import one_line
from dlm_wm.watermark import Watermark


def plan(
    samples: Annotated[
        list[str] | None, Argument(help="Marked texts to measure the error rate on, with --key.")
    ] = None,
    key: Annotated[Path | None, Option(help="The samples' key. It sets the bits, colors and fragments.")] = None,
    error_rate: Annotated[float | None, Option(help="The share of pairs that do not hold.")] = None,
    proxy: Annotated[
        str | None, Option(help="Also give the length for a reader with this proxy, as in detect. Needs samples.")
    ] = None,
    model: Annotated[str | None, Option(help="With no key: plan for a new key of this model's.")] = None,
    key_format: KeyFormat = None,
    bits: o.Bits = 32,
    colors: o.Colors = None,
    fragment_bits: o.FragmentBits = None,
    context: o.Context = 1,
    parity: o.Parity = None,
    salt_bits: o.SaltBits = None,
    confidence: Annotated[float, Option(help="The chance of naming the identity.")] = 0.99,
    fpr: o.Fpr = DEFAULT_FPR,
    insertions: Annotated[float, Option(help="Tokens inserted, as a share of those written.")] = 0.0,
    deletions: Annotated[float, Option(help="The share of tokens deleted.")] = 0.0,
    substitutions: Annotated[float, Option(help="The share of tokens replaced.")] = 0.0,
    field: o.Field = None,
    tokenizer: o.Tokenizer = None,
    json: o.Json = False,
) -> None:
    """Say how much text an identity needs."""
    require_library("dlm-wm plan", "scipy")
    from dlm_wm.analysis import planning

    if (error_rate is None) != bool(samples) or (samples and not key):
        raise WatermarkError("Give either --error-rate, or --key and some marked sample texts.")
    if proxy and not samples:
        raise WatermarkError("A proxy's gain is measured on texts. Give --key and some marked sample texts.")
    wm = Watermark.load(key, tokenizer) if key else None
    options = PlanOptions(
        confidence=confidence, fpr=fpr, insertions=insertions, deletions=deletions, substitutions=substitutions
    )
    if wm and samples:
        result = wm.plan(filter(None, map(_text, documents(samples, field))), proxy=proxy, **options)
    elif wm:
        result = planning.plan_for(wm.key.layout, wm.key.layout, error_rate or 0, **options)
    else:
        result = planning.plan(
            bits,
            error_rate or 0,
            colors=colors,
            fragment_bits=fragment_bits,
            context=context,
            parity=parity,
            salt_bits=salt_bits,
            key_format=key_format,
            model=model,
            **options,
        )

    if json:
        say_json(vars(result))
        return
    if result.measured_error_rate is not None:
        say(f"In the samples, {result.measured_error_rate:.1%} of pairs do not hold.")
    if insertions or deletions or substitutions:
        say(f"After the edits, {result.error_rate:.1%} of pairs will not hold.")
    say(f"The detector needs {result.pairs} pairs to name the identity {confidence:.1%} of the time.")
    if result.tokens is not None:
        say(f"Write about {result.tokens} tokens, or {result.words} words.")
        if result.tokens_with_model is not None:
            say(f"A reader with the model needs about {result.tokens_with_model}, or {result.words_with_model} words.")
        elif proxy:
            say("There is no length for a reader with the model, since edits cost a proxy more than can be predicted.")
        else:
            say("A reader with the model may need less. To see how much, add --proxy auto.")
    elif result.pairs_to_write != result.pairs:
        say(f"Write {result.pairs_to_write} pairs, to have that many after the edits.")
    say(
        f"The paper's count is {result.paper_pairs} (normal approximation {result.paper_pairs_normal}, Poisson "
        f"{result.paper_pairs_poisson}), for two colors and {result.paper_fragment_bits}-bit polynomials. It assumes "
        "that the detector knows which pairs are wrong."
    )


def _text(document: Document) -> str | None:
    try:
        return document.text()
    except WatermarkError as error:
        note(one_line(f"Warning: skipped {document.source}: {error}"))
        return None
