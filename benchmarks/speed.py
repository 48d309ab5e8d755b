"""The cost of the bias, beside a softmax over the same logits, and the cost of a new identity."""

import tempfile
from itertools import count
from pathlib import Path

import torch
from tokenizers import Tokenizer, models

from benchmarks.common import Row, seconds
from dlm_wm import Watermark
from dlm_wm.cli.terminal import say, say_table
from dlm_wm.embed.tables import values_for

WIDTH, MASK = 126_464, 126_336  # LLaDA's
TEXT = 192  # tokens before the masks, half of them the prompt


def step(wm: Watermark, rows: int, masks: int) -> Row:
    hook = wm.hook(list(range(rows)), mask_id=MASK, temperature=0)
    canvas = torch.cat([torch.randint(MASK, (rows, TEXT)), torch.full((rows, masks), MASK)], dim=1)
    hook.masks(canvas.masked_fill(torch.arange(TEXT + masks) >= TEXT // 2, MASK))
    logits = torch.randn(rows * masks, WIDTH) * 3
    shares = torch.empty_like(logits)  # so that the yardstick pays for no memory

    def bias() -> None:
        hook.masks(canvas)
        hook.bias_rows(logits)

    ours, softmax = seconds(bias, lambda: torch.softmax(logits, -1, out=shares))
    return {"rows": rows, "masks a row": masks, "ms": f"{ours * 1e3:.1f}", "softmaxes": f"{ours / softmax:.2f}"}


def main() -> None:
    torch.manual_seed(0)
    with tempfile.TemporaryDirectory() as folder:
        vocabulary = models.WordLevel({"".join(chr(97 + int(digit)) for digit in str(n)): n for n in range(WIDTH)}, "a")
        Tokenizer(vocabulary).save(str(Path(folder, "tokenizer.json")))
        wm = Watermark.create(folder)
        say_table("The bias in place", [step(wm, *shape) for shape in ((1, 128), (1, 32), (32, 32), (1, 1), (32, 1))])
    identities, prompt = count(), torch.randint(MASK, (TEXT,)).numpy()
    (new,) = seconds(lambda: values_for(wm.fingerprint, next(identities), prompt), repeats=99)
    say(f"A new identity, with its salt: {new * 1e3:.2f} ms")


if __name__ == "__main__":
    main()
