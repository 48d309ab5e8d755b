"""The cost of the bias and of changing identity, each beside a yardstick from the same run."""

import tempfile
from itertools import count
from pathlib import Path

import torch
from tokenizers import Tokenizer, models

from benchmarks.common import seconds
from dlm_wm import Watermark
from dlm_wm.cli.terminal import say
from tests.synthetic import key


def bias() -> None:
    hook = key(model="FacebookAI/xlm-roberta-base").hook(1)
    canvas = torch.cat([torch.tensor([1000]), torch.full((64,), hook.mask_id)])[None]
    logits = torch.randn(1, 65, 250_002) * 3
    ours, softmax = seconds(lambda: hook.bias(canvas, logits), lambda: logits.softmax(-1))
    say(f"one step's bias, 250,002 tokens and 64 masks: {ours * 1e3:.0f} ms, {ours / softmax:.1f} softmaxes")


def change_of_identity(folder: Path) -> None:
    Tokenizer(models.WordLevel({f"w{n}": n for n in range(126_464)}, "w0")).save(str(folder / "tokenizer.json"))
    wm, identities = Watermark.create(folder), count()
    canvas, logits = torch.tensor([[5, 126_336]]), torch.randn(1, 2, 126_464)
    hook = wm.hook(0, mask_id=126_336)
    changed, same = seconds(
        lambda: wm.hook(next(identities), mask_id=126_336).bias(canvas, logits), lambda: hook.bias(canvas, logits)
    )
    say(f"a new identity and its first step, 126,464 tokens: {changed * 1e3:.1f} ms; a later step {same * 1e3:.1f} ms")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        change_of_identity(Path(name))
        bias()
