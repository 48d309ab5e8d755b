"""dlm-wm demo."""

import sys
from statistics import fmean
from typing import Annotated

from typer import Exit, Option

from dlm_wm.cli import options as o
from dlm_wm.cli.terminal import progress, say, say_json
from dlm_wm.detect.result import Detection
from dlm_wm.errors import require_torch
from dlm_wm.files.pages import harmless
from dlm_wm.scanning.report import pieces
from dlm_wm.scheme.key import throwaway_secret
from dlm_wm.watermark import Watermark

PROMPT = (
    'Asked why she had stayed in the village for so long, the old teacher smiled and said: "I have always believed that'
)
CHAT_MODEL = "HuggingFaceTB/SmolLM2-135M-Instruct"
QUESTION = "Explain in detail how a city can prepare for a flood."
IDENTITY = 0xC0FFEE
LENGTH = 128
PACE = 1.2  # bits a token. So short a text needs more than the default to outlast the edit.
ANSWER_LENGTH = 300
TEMPERATURE = 0.7
EVERY = 8  # the edit deletes every eighth word


def demo(
    seed: Annotated[int, Option(help="Another seed gives another key and text.")] = 0, json: o.Json = False
) -> None:
    """Mark a diffusion text and a sampled chat answer under throwaway keys, and read the identity back."""
    require_torch("dlm-wm demo")
    from dlm_wm.compare.inputs import reference_paragraphs

    with progress("Writing with RoBERTa (the first run downloads 500 MB)") as update:
        wm = Watermark.create(o.DEFAULT_MODEL, secret=throwaway_secret(seed))
        # RoBERTa drifts into brackets and figures, which are no answer to protect.
        marked = wm.generate(
            PROMPT, IDENTITY, length=LENGTH, pace=PACE, protect=False, seed=seed, on_progress=update
        ).text
    with progress("Answering with SmolLM2 (the first run downloads 270 MB)") as update:
        chat = Watermark.create(CHAT_MODEL, secret=throwaway_secret(seed))
        answer = chat.generate(
            QUESTION, IDENTITY, length=ANSWER_LENGTH, temperature=TEMPERATURE, seed=seed, on_progress=update
        )
    regrets = {"regret": fmean(answer.regrets or [0]), "fair_regret": fmean(answer.fair_regrets or [0])}
    words = [word for place, word in enumerate(marked.split(), 1) if place % EVERY]
    edited = " ".join(words[len(words) // 2 :] + words[: len(words) // 2]).lower()
    human = next(paragraph for paragraph in reference_paragraphs() if len(paragraph) > 500)
    opening = (
        f"1. RoBERTa, which was not trained to write, continues this prompt at pace {PACE}. Its mark is {IDENTITY:#x}."
    )
    steps = {
        "marked": (f"{opening}\n{PROMPT}", marked),
        "edited": (f"2. The same text with every {EVERY}th word deleted, its halves swapped, in lower case.", edited),
        "human": ("3. A paragraph that people wrote, from Python's reference manual.", human),
        "chat": (
            f"4. SmolLM2, a small chat model, samples at temperature {TEMPERATURE}, with the same mark.\n{QUESTION}",
            answer.text,
        ),
    }
    found = {name: (chat if name == "chat" else wm).detect(text) for name, (_, text) in steps.items()}
    for name, (title, text) in steps.items():
        if json:
            say_json({"source": name, "text": text} | found[name].to_dict() | (regrets if name == "chat" else {}))
        else:
            say(f"{title}\n")
            _show(text, found[name])
            say(f"\n=> {found[name].summary}\n")
    if not json:
        say(
            f"Its regret is {regrets['regret']:.2f}: that many nats a token below the model's best choice. "
            f"Unmarked sampling would have had {regrets['fair_regret']:.2f} at the same positions."
        )
    raise Exit(0 if found["marked"].identity == found["chat"].identity == IDENTITY else 1)


def _show(text: str, found: Detection) -> None:
    """Tokens that complete a holding pair are green on a terminal, and in brackets elsewhere."""
    if not found.spans:
        say(text)
        return
    span, (before, after) = found.spans[0], ("\x1b[1;32m", "\x1b[0m") if sys.stdout.isatty() else "[]"
    parts = [(text[: span.start], False), *pieces(text, span), (text[span.end :], False)]
    print("".join(before + harmless(part) + after if holds else harmless(part) for part, holds in parts).strip())
    print(f"\n{found.matches} of {found.pairs} pairs hold. Each ends in a token shown like {before}this{after}.")
