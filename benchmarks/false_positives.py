"""How often human text reaches each p-value, over many keys, with the span search on."""

import argparse
import multiprocessing
import sysconfig
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.common import texts_of
from dlm_wm import Watermark
from dlm_wm.cli.terminal import say_table
from dlm_wm.files.journal import Journal
from dlm_wm.scheme.key import throwaway_secret

ALPHAS = (1e-1, 1e-2, 1e-3, 1e-4)
TEXTS = 334  # of each kind


def excerpts(text: str) -> list[str]:
    """From 300 to 3,000 characters, most of them short."""
    rng = np.random.default_rng(0)
    sizes = np.minimum(300 / rng.random(TEXTS) ** 0.55, 3000).astype(int)
    return [text[start:][:size] for start, size in zip(rng.integers(len(text) - 3000, size=TEXTS), sizes, strict=True)]


def trial(corpora: dict[str, list[str]], seed: int) -> dict[str, object]:
    detect = Watermark.create("FacebookAI/roberta-base", secret=throwaway_secret(seed)).detector(fpr=ALPHAS[0])
    return {"key": seed} | {name: [detect(text).p_value for text in texts] for name, texts in corpora.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--news", type=Path, required=True)
    parser.add_argument("--wikitext", type=Path, required=True)
    parser.add_argument("--keys", type=int, default=100)
    parser.add_argument("--out", type=Path, default=Path("runs/false-positives.jsonl"))
    options = parser.parse_args()
    code = [path.read_text() for path in sorted(Path(sysconfig.get_path("stdlib")).glob("*.py"))]
    sources = {"news": texts_of(options.news), "WikiText": texts_of(options.wikitext), "Python source": code}
    corpora = {name: excerpts("\n\n".join(texts)) for name, texts in sources.items()}

    with Journal(options.out, {"texts": TEXTS}) as journal, multiprocessing.get_context("spawn").Pool() as pool:
        for row in pool.imap(partial(trial, corpora), range(len(list(journal)), options.keys)):
            journal.append([row])
        rows = list(journal)
    p = {name: np.array([row[name] for row in rows]) for name in corpora}
    p["all"] = np.hstack(list(p.values()))
    table = [
        {"text": name, "trials": each.size} | {f"p <= {alpha:g}": f"{(each <= alpha).mean():.2g}" for alpha in ALPHAS}
        for name, each in p.items()
    ]
    worst = {f"p <= {alpha:g}": f"{(p['all'] <= alpha).mean(axis=1).max():.2g}" for alpha in ALPHAS}
    say_table("Share of trials", [*table, {"text": "worst single key", "trials": p["all"].shape[1]} | worst])


if __name__ == "__main__":
    main()
