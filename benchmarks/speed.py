"""The cost of the mark, beside a softmax over the same logits, and the cost of starting a text."""

import argparse
import tempfile
from collections.abc import Callable
from itertools import count
from pathlib import Path

import numpy as np
import torch
from tokenizers import Tokenizer, models

from benchmarks.common import Row, add_device, seconds
from dlm_wm import Watermark
from dlm_wm.cli.terminal import say, say_table
from dlm_wm.embed.canvas import UNDECIDED
from dlm_wm.embed.config import EmbedConfig
from dlm_wm.embed.marker import Marker

WIDTH, MASK = 126_464, 126_336  # LLaDA's
TEXT = 192  # tokens before the masks, half of them the prompt
Step = Callable[[], object]


def engine_step(wm: Watermark, logits: torch.Tensor, rows: int, masks: int) -> Step:
    """A causal model's keyed draw at temperature 0.7 for one mask, and else a greedy block's bias."""
    device, causal = logits.device, masks == 1
    marker = Marker(wm.fingerprint, EmbedConfig(), rows, device, causal, read_back=False)
    for slot in range(rows):
        marker.start(slot, slot, np.random.default_rng(slot).integers(MASK, size=TEXT // 2), 0.7 * causal, slot)
    slots, places = torch.arange(rows, device=device), torch.arange(rows * masks, device=device)
    text, block = torch.randint(MASK, (rows, TEXT // 2), device=device), slots.new_full((rows, masks), UNDECIDED)
    marker.advance(slots, text)

    def next_token() -> None:
        marker.advance(slots, text[:, :1])
        marker.mark_next(logits, slots)

    return next_token if causal else lambda: marker.mark_block(logits, slots, block, places)


def hook_step(wm: Watermark, logits: torch.Tensor, rows: int, masks: int) -> Step:
    hook = wm.hook(list(range(rows)), mask_id=MASK, temperature=0)
    canvas = torch.cat([torch.randint(MASK, (rows, TEXT)), torch.full((rows, masks), MASK)], dim=1).to(logits.device)
    hook.masks(canvas.masked_fill(torch.arange(TEXT + masks, device=logits.device) >= TEXT // 2, MASK))

    def bias() -> None:
        hook.masks(canvas)
        hook.bias_rows(logits)

    return bias


def measured(wm: Watermark, rows: int, masks: int, device: str, repeats: int) -> Row:
    logits = torch.randn(rows * masks, WIDTH, device=device) * 3
    shares = torch.empty_like(logits)  # so that the yardstick pays for no memory
    steps = (make(wm, logits, rows, masks) for make in (engine_step, hook_step))
    engine, hook, softmax = seconds(*steps, lambda: torch.softmax(logits, -1, out=shares), repeats=repeats)
    times = {"engine, ms": f"{engine * 1e3:.1f}", "softmaxes": f"{engine / softmax:.2f}"}
    return {"rows": rows, "positions a row": masks} | times | {"hook, softmaxes": f"{hook / softmax:.2f}"}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=9)
    add_device(parser)
    options = parser.parse_args()
    torch.manual_seed(0)
    with tempfile.TemporaryDirectory() as folder:
        vocabulary = models.WordLevel({"".join(chr(97 + int(digit)) for digit in str(n)): n for n in range(WIDTH)}, "a")
        Tokenizer(vocabulary).save(str(Path(folder, "tokenizer.json")))
        wm = Watermark.create(folder)
        shapes = (1, 128), (1, 32), (32, 32), (1, 1), (32, 1)
        say_table("The mark in place", [measured(wm, *shape, options.device, options.repeats) for shape in shapes])
        marker, identities = Marker(wm.fingerprint, EmbedConfig(), 1, options.device), count()
    prompt = torch.randint(MASK, (TEXT,)).numpy()
    (new,) = seconds(lambda: marker.start(0, next(identities), prompt, 0.7, 0), repeats=options.repeats)
    say(f"Starting a text with a new identity: {new * 1e3:.1f} ms")


if __name__ == "__main__":
    main()
