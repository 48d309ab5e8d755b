"""The cost of the bias, of changing identity, and of detection, each beside a yardstick from the same run."""

import argparse
import json
import subprocess
import sys
import tempfile
from functools import partial
from itertools import count
from pathlib import Path

import torch
from tokenizers import Tokenizer, models

from benchmarks.common import seconds, texts_of
from dlm_wm import Watermark
from dlm_wm.cli.terminal import say
from tests.synthetic import key, marked_text

PEAK_MEMORY = (
    "import resource, subprocess, sys; subprocess.run(sys.argv[1:], capture_output=True); "
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss // 1024)"
)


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


def detection(folder: Path, articles: list[str]) -> None:
    wm = key()
    vocabulary, corpus = wm.fingerprint.vocabulary, "\n\n".join(articles)
    ids = vocabulary.encode(corpus)
    texts = {"256 marked tokens": marked_text(wm, 1, 256), "256 human tokens": vocabulary.decode(ids[:256])}
    texts |= {f"{size:,} human tokens": vocabulary.decode(ids[:size]) for size in (1000, 10_000, 100_000)}
    for name, text in texts.items():
        repeats = 31 if len(text) < 10_000 else 5
        ours, yardstick = seconds(partial(wm.detect, text), partial(vocabulary.encode, text), repeats=repeats)
        say(f"detect, {name}: {ours * 1e3:.1f} ms, {ours / yardstick:.1f} times the tokenizing")

    wm.save(folder / "key.json")
    (folder / "text.txt").write_text(texts["256 marked tokens"])
    command = [sys.executable, "-m", "dlm_wm"]
    cold = [*command, "detect", "--key", folder / "key.json", folder / "text.txt"]
    say(f"detect from a cold command line: {seconds(lambda: subprocess.check_output(cold))[0]:.2f} s")

    for copies in (1, 10):
        path = folder / f"corpus{copies}.jsonl"
        path.write_text("".join(json.dumps({"text": article}) + "\n" for article in articles) * copies)
        scan = [*command, "scan", "--key", folder / "key.json", "--out", path.with_suffix(".rows"), path]
        megabytes = int(subprocess.check_output([sys.executable, "-c", PEAK_MEMORY, *scan]))
        say(f"scan of {len(articles) * copies:,} articles: at most {megabytes} MB in any process")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--news", type=Path, required=True, help="JSON Lines of articles, with a text field")
    news = texts_of(parser.parse_args().news)
    with tempfile.TemporaryDirectory() as name:
        detection(Path(name), news)
        change_of_identity(Path(name))
        bias()
