"""How often blind reads of unmarked text reach each p-value, over many new keys, with the span search on.

A run that is stopped goes on where it was. It fails if a rate is higher than chance can excuse.
"""

import argparse
import sysconfig
from functools import cache
from itertools import compress, islice
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy import stats

from benchmarks import data
from benchmarks.sieve import Sieve
from dlm_wm import Watermark
from dlm_wm.cli.terminal import say, say_table
from dlm_wm.files.journal import Journal
from dlm_wm.proxy import load_proxy
from dlm_wm.scheme.key import throwaway_secret

ALPHAS = (1e-2, 1e-3, 1e-4, 1e-5)
SIEVED = ALPHAS[2:]  # the sieve keeps the texts that may reach the first of these
CHAT, ROBERTA = "HuggingFaceTB/SmolLM2-135M-Instruct", "FacebookAI/roberta-base"
SHORT = {"news": 1400, "WikiText": 2600, "Python source": 1000}  # excerpts of 64 to 128 tokens
LONG = 333  # excerpts of each kind, of 300 to 3,000 characters
# The keys' model, their number, and whether they read short excerpts as token ids, through the sieve, or longer ones as
# text.
ARMS = {"chat": (CHAT, 400, True), "roberta": (ROBERTA, 40, True), "text": (CHAT, 20, False)}
PROXY_KEYS, PROXY_EXCERPTS, PROXY_ANSWERS = 150, 20, 20

Row = dict[str, Any]


def sources(news: Path | None, wikitext: Path | None) -> dict[str, str]:
    code = (path.read_text("utf-8") for path in sorted(Path(sysconfig.get_path("stdlib")).glob("*.py")))
    return {
        "news": "\n\n".join(data.news(news)),
        "WikiText": data.wikitext(wikitext),
        "Python source": "\n\n".join(islice(code, 40)),
    }


def short_excerpts(wm: Watermark, text: str, count: int) -> list[np.ndarray]:
    """They do not overlap, and none is too short to tell: that depends on the text alone."""
    ids, detect = np.array(wm.fingerprint.vocabulary.encode(text[: 800 * count])), wm.detector(fpr=ALPHAS[-1])
    cuts = np.random.default_rng(0).integers(64, 129, len(ids) // 64).cumsum()
    return list(islice((each for each in np.split(ids, cuts[cuts < len(ids)]) if not detect(each).too_short), count))


def long_excerpts(text: str, count: int) -> list[str]:
    rng = np.random.default_rng(0)
    sizes = np.minimum(300 / rng.random(count) ** 0.55, 3000).astype(int)
    return [text[start:][:size] for start, size in zip(rng.integers(len(text) - 3000, size=count), sizes, strict=True)]


def trial(
    model: str, corpora: dict[str, list[Any]], seed: int, sieves: dict[str, Sieve] | None = None, **options: Any
) -> Row:
    """For each kind of text: the reads that were long enough to count, and how many reached each p-value."""
    wm = Watermark.create(model, secret=throwaway_secret(seed))
    wm.fingerprint.points(_classes(model))  # hashing all tokens at once is quicker than a few with each text
    detect, alphas, counts, in_full = wm.detector(fpr=ALPHAS[-1], **options), SIEVED if sieves else ALPHAS, {}, 0
    for name, texts in corpora.items():
        kept = compress(texts, sieves[name].may_reach(wm.fingerprint, alphas[0], ALPHAS[-1])) if sieves else texts
        p = np.array([found.p_value for found in map(detect, kept) if not found.too_short])
        counts[name] = [len(texts if sieves else p), *(int((p <= alpha).sum()) for alpha in alphas)]
        in_full += len(p)
    return {"key": seed, "alphas": alphas, "counts": counts, "in full": in_full}


@cache
def _classes(model: str) -> np.ndarray:
    fingerprint = Watermark.create(model).fingerprint
    return np.unique(fingerprint.classes(np.arange(fingerprint.vocabulary.size)))[1:]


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


def without_proxy(arm: str, texts: dict[str, str], out: Path) -> list[Row]:
    (model, keys, short), first = ARMS[arm], 1000 * list(ARMS).index(arm)
    wm = Watermark.create(model, secret=throwaway_secret(0))
    with Journal(out / f"{arm}.jsonl", {"key": wm.key.id}) as journal:
        if seeds := range(first, first + keys)[len(list(journal)) :]:
            corpora = {
                name: short_excerpts(wm, text, SHORT[name]) if short else long_excerpts(text, LONG)
                for name, text in texts.items()
            }
            sieves = {name: Sieve(wm.fingerprint, each) for name, each in corpora.items()} if short else None
            for seed in seeds:
                journal.append([trial(model, corpora, seed, sieves)])
        return list(journal)


def with_proxy(name: str, texts: dict[str, str], out: Path) -> list[Row]:
    """Human excerpts, and the chat model's own unmarked answers. The proxy reads each once, for all the keys."""
    from benchmarks.chat import QUESTIONS
    from benchmarks.common import written

    wm = Watermark.create(CHAT, secret=throwaway_secret(0))
    answers = written(wm, QUESTIONS[:PROXY_ANSWERS], out / "unmarked.jsonl", PROXY_ANSWERS, length=128, strength=0)
    corpora = {kind: long_excerpts(text, PROXY_EXCERPTS) for kind, text in texts.items()}
    corpora["SmolLM2, unmarked"] = [row["text"] for row in answers]
    proxy = SimpleNamespace(weigh=cache(load_proxy(name).weigh))
    with Journal(out / "proxy.jsonl", {"key": wm.key.id, "proxy": name}) as journal:
        for seed in range(len(list(journal)), PROXY_KEYS):
            journal.append([trial(CHAT, corpora, 9000 + seed, proxy=proxy)])
        return list(journal)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    data.add_options(parser, "news", "wikitext")
    parser.add_argument("--arms", nargs="+", choices=ARMS, default=list(ARMS))
    parser.add_argument("--proxy", help="instead of the arms, a smaller run with this proxy")
    parser.add_argument("--out", type=Path, default=Path("runs/false-positives"))
    options = parser.parse_args()
    texts = sources(options.news, options.wikitext)
    if options.proxy:
        held = [holds(options.proxy, with_proxy(options.proxy, texts, options.out))]
    else:
        held = [holds(arm, without_proxy(arm, texts, options.out)) for arm in options.arms]
    if not all(held):
        raise SystemExit("The stated false-positive rate does not hold.")
    say("The stated false-positive rate holds.")


if __name__ == "__main__":
    main()
