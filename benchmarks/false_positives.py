"""How often reads of unmarked text reach each p-value, over many new keys.

A run that is stopped goes on where it was. It fails if a rate is higher than chance can excuse.
"""

import argparse
import sysconfig
from collections.abc import Callable
from functools import cache
from itertools import compress, islice
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

from benchmarks import data
from benchmarks.sieve import Sieve, may_name
from dlm_wm import Watermark
from dlm_wm.cli.terminal import say, say_table
from dlm_wm.detect.pairs import Pairs
from dlm_wm.files.journal import Journal
from dlm_wm.scheme.key import throwaway_secret

ALPHAS = (1e-2, 1e-3, 1e-4, 1e-5)
SIEVED = ALPHAS[2:]  # a sieve keeps the reads that may reach the first of these
CHAT = "HuggingFaceTB/SmolLM2-135M-Instruct"
SHORT = {"news": 1400, "WikiText": 2600, "Python source": 1000}  # excerpts of 64 to 128 tokens
LONG = 333  # excerpts of each kind, of 300 to 3,000 characters
IDENTITIES = range(40)  # that each short excerpt is tested for, one at a time
FEWEST_PAIRS = 42  # distinct ones. With fewer, a blind read says that the text is too short to tell.

Row = dict[str, Any]
Reads = tuple[int, list[float]]  # how many were made, and the p-values of those that were made in full


def sources(news: Path | None, wikitext: Path | None) -> dict[str, str]:
    code = (path.read_text("utf-8") for path in sorted(Path(sysconfig.get_path("stdlib")).glob("*.py")))
    return {
        "news": "\n\n".join(data.news(news)),
        "WikiText": data.wikitext(wikitext),
        "Python source": "\n\n".join(islice(code, 40)),
    }


def short_excerpts(text: str, count: int) -> list[np.ndarray]:
    """Token ids. The excerpts do not overlap."""
    fingerprint = new_key(0, 3).fingerprint
    ids = np.array(fingerprint.vocabulary.encode(text[: 800 * count]))
    cuts = np.random.default_rng(0).integers(64, 129, len(ids) // 64).cumsum()
    parts = np.split(ids, cuts[cuts < len(ids)])
    return list(islice((each for each in parts if Pairs.of(fingerprint, each).fresh().sum() >= FEWEST_PAIRS), count))


def long_excerpts(text: str, count: int) -> list[str]:
    rng = np.random.default_rng(0)
    sizes = np.minimum(300 / rng.random(count) ** 0.55, 3000).astype(int)
    return [text[start:][:size] for start, size in zip(rng.integers(len(text) - 3000, size=count), sizes, strict=True)]


def new_key(seed: int, key_format: int) -> Watermark:
    return Watermark.create(CHAT, secret=throwaway_secret(seed), key_format=key_format)


def blind(text: str, _: int) -> Callable[[int], Reads]:
    """Blind reads of longer excerpts, with the span search and every reading, each made in full."""

    def read(seed: int) -> Reads:
        answers = map(new_key(seed, 3).detector(fpr=ALPHAS[-1]), long_excerpts(text, LONG))
        p = [found.p_value for found in answers if not found.too_short]
        return len(p), p

    return read


def one_identity(text: str, count: int) -> Callable[[int], Reads]:
    """Tests of one identity on whole short excerpts, through a sieve."""
    texts = short_excerpts(text, count)

    def read(seed: int) -> Reads:
        wm = new_key(seed, 3)
        kept = np.argwhere(may_name(wm.fingerprint, texts, IDENTITIES, SIEVED[0])).tolist()
        p = [wm.detect(texts[i], identity=IDENTITIES[k], spans=False, fpr=SIEVED[-1]).p_value for i, k in kept]
        return len(texts) * len(IDENTITIES), p

    return read


def format_2(text: str, count: int) -> Callable[[int], Reads]:
    """Blind reads of short excerpts with the span search, through a sieve."""
    texts = short_excerpts(text, count)
    sieve = Sieve(new_key(0, 2).fingerprint, texts)

    def read(seed: int) -> Reads:
        wm = new_key(seed, 2)
        wm.fingerprint.points(_classes())  # hashing all tokens at once is quicker than a few with each text
        kept = compress(texts, sieve.may_reach(wm.fingerprint, SIEVED[0], SIEVED[-1]))
        return len(texts), [found.p_value for found in map(wm.detector(fpr=SIEVED[-1]), kept)]

    return read


# How to read, the p-values that are counted, and the number of keys.
ARMS = {"format-2": (format_2, SIEVED, 400), "blind": (blind, ALPHAS, 20), "identity": (one_identity, SIEVED, 10)}


@cache
def _classes() -> np.ndarray:
    fingerprint = new_key(0, 2).fingerprint
    return np.unique(fingerprint.classes(np.arange(fingerprint.vocabulary.size)))[1:]


def measured(arm: str, texts: dict[str, str], keys: int | None, out: Path) -> list[Row]:
    """For each key and each kind of text: the reads, and how many reached each p-value."""
    (prepare, alphas, usual), first = ARMS[arm], 1000 * list(ARMS).index(arm)
    with Journal(out / f"{arm}.jsonl", {"key": new_key(0, 3).key.id}) as journal:
        seeds = range(first, first + (keys or usual))[len(list(journal)) :]
        readers = {name: prepare(text, SHORT[name]) for name, text in texts.items() if seeds}
        for seed in seeds:
            reads = {name: read(seed) for name, read in readers.items()}
            counts = {
                name: [n, *(sum(each <= alpha for each in p) for alpha in alphas)] for name, (n, p) in reads.items()
            }
            in_full = sum(len(p) for _, p in reads.values())
            journal.append([{"key": seed, "alphas": alphas, "counts": counts, "in full": in_full}])
        return list(journal)


def holds(title: str, rows: list[Row]) -> bool:
    """Print the counts. Whether chance can excuse them all."""
    alphas = rows[0]["alphas"]
    counts = {name: np.array([row["counts"][name] for row in rows]) for name in rows[0]["counts"]}
    counts["all"] = sum(counts.values())
    totals = {name: each.sum(axis=0) for name, each in counts.items()} | {"worst key": counts["all"].max(axis=0)}
    reads, *alarms = totals["all"]
    totals["allowed"] = np.array([reads, *(round(reads * alpha, 1) for alpha in alphas)], object)
    headings = ["reads", *(f"p <= {alpha:g}" for alpha in alphas)]
    table = [{"text": name} | dict(zip(headings, each.tolist(), strict=True)) for name, each in totals.items()]
    say_table(f"{title}: {len(rows)} keys, {sum(row['in full'] for row in rows):,} reads made in full", table)
    return bool((stats.binom.sf(np.array(alarms) - 1, reads, alphas) > 1e-3).all())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    data.add_options(parser, "news", "wikitext")
    parser.add_argument("--arms", nargs="+", choices=ARMS, default=["blind", "identity"])
    parser.add_argument("--count", type=int, help="keys for each arm")
    parser.add_argument("--out", type=Path, default=Path("runs/false-positives"))
    options = parser.parse_args()
    texts = sources(options.news, options.wikitext)
    held = [holds(arm, measured(arm, texts, options.count, options.out)) for arm in options.arms]
    if not all(held):
        raise SystemExit("The stated false-positive rate does not hold.")
    say("The stated false-positive rate holds.")


if __name__ == "__main__":
    main()
