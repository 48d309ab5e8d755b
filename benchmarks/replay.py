"""What a proxy gains on texts that were marked at pace 0, and whether the false-positive rate holds with one.

It reads the texts that benchmarks.chat and benchmarks.diffusion write, and writes any that are missing. A model's
probabilities for a text are saved, so they are worked out once.
"""

import argparse
import hashlib
import re
from collections.abc import Callable, Sequence
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, stats

from benchmarks import cached_roberta, chat, data, diffusion
from benchmarks.common import Row, add_device
from dlm_wm import Watermark
from dlm_wm.cli.terminal import say, say_table
from dlm_wm.compare import judges
from dlm_wm.compare.edits import Editor
from dlm_wm.compare.statistics import share
from dlm_wm.detect.calibration import Calibration
from dlm_wm.detect.replay import Hints, excess_regrets, likelihood_ratios, replay, scored_pairs
from dlm_wm.detect.scored import ScoredPairs
from dlm_wm.detect.text.predictions import Predictions
from dlm_wm.loading.families import profile_for
from dlm_wm.loading.networks import Model, load_tokenizer
from dlm_wm.proxy import load_proxy
from dlm_wm.proxy.diffusion import DiffusionProxy
from dlm_wm.scheme.fingerprint import Fingerprint
from dlm_wm.scheme.identity import to_fragments
from dlm_wm.scheme.levels import level_of
from dlm_wm.scheme.vocabulary import Vocabulary
from tests.proxy.evidence import counted, known_evidence, salted, scores
from tests.synthetic import CHAT, key

EDITS = {"none": 0, "swap": 0.15, "deletion": 0.2}  # the share of the words. RoBERTa chooses the swapped ones.
RATES = (1e-1, 1e-2, 1e-3, 1e-4)
PAYLOADS = 16  # that are tested under each key, for the false positives
PRIOR = Calibration(1.2, 1.0, 0.4, 0.85, 0.88, 5.0, 1.3, 0.9)  # where a fit starts
Levels = Callable[[np.ndarray, np.ndarray], np.ndarray]  # of contexts and successors, under the true payload


class Saved:
    """A proxy whose predictions are kept in a folder. The model is loaded only if some are missing."""

    def __init__(self, name: str, wm: Watermark, options: argparse.Namespace, ranks: dict | None = None) -> None:
        self.name, self._ranks, self._folder = name + ", cached" * options.cache, ranks, options.saved
        load = partial(load_proxy, name, [wm.fingerprint], device=options.device)
        self._load = partial(cached_proxy, wm) if options.cache else load
        self._folder.mkdir(parents=True, exist_ok=True)

    def predict(self, vocabulary: Vocabulary, texts: Sequence[np.ndarray], hints: Sequence[Hints]) -> list[Predictions]:
        return [self._predict(vocabulary, ids, each) for ids, each in zip(texts, hints, strict=True)]

    def _predict(self, vocabulary: Vocabulary, ids: np.ndarray, hints: Hints) -> Predictions:
        about = repr((self.name, hints.prompt, self._ranks is not None))
        stem = hashlib.sha256(about.encode() + ids[:32].tobytes()).hexdigest()[:16]
        for path in self._folder.glob(f"{stem}*"):
            if found := self._start_of(path, ids):
                return found
        if self._ranks is None:
            (found,) = self._load().predict(vocabulary, [ids], [hints])
        else:
            (found,) = self._load().retrace(vocabulary, [ids], [hints], [self._ranks[ids.tobytes()]])
        parts = {name: part for name, part in found._asdict().items() if part is not None}
        np.savez(self._folder / f"{stem}-{hashlib.sha256(ids.tobytes()).hexdigest()[:16]}", ids=ids, **parts)
        return found

    def _start_of(self, path: Path, ids: np.ndarray) -> Predictions | None:
        """A causal model's predictions for a text are also those for any start of it."""
        with np.load(path) as file:
            parts = dict(file)
        whole, tempered = parts.pop("ids"), bool(parts.pop("tempered"))
        if not np.array_equal(whole if "commit_ranks" in parts else whole[: len(ids)], ids):
            return None
        return Predictions(**{name: part[: len(ids)] for name, part in parts.items()}, tempered=tempered)


@cache
def cached_proxy(wm: Watermark) -> DiffusionProxy:
    name, profile = wm.key.model, profile_for(wm.fingerprint)
    model = Model(cached_roberta.load(name, cache=True), load_tokenizer(name, profile), profile)
    return DiffusionProxy(model, wm.fingerprint.vocabulary)


def edited(text: str, edit: str, seed: int) -> str:
    """Line breaks stay, as they do when someone edits a text."""
    editor, words = Editor([], judges.alternatives, np.random.default_rng(seed)), re.findall(r"\s*\S+", text)
    if edit == "swap":
        swapped = editor.swap([word.lstrip() for word in words], EDITS[edit])
        return "".join(word[: -len(word.lstrip())] + new for word, new in zip(words, swapped, strict=True))
    return "".join(editor.deletion(words, EDITS[edit]))


def read(wm: Watermark, rows: list[Row], texts: list[Any], proxy: Saved | None, prompted: bool = False) -> Row:
    """The evidence is that of the proxy's test alone, for the known identity. The blind read is a whole detection."""
    bits, named, wrong = [], [], 0
    for row, text in zip(rows, texts, strict=True):
        prompt = row["prompt"] if prompted else None
        ids = wm.fingerprint.vocabulary.encode(text) if isinstance(text, str) else text
        bits.append(known_evidence(wm, ids, row["identity"], proxy, prompt))
        blind = wm.detect(text, proxy=proxy, prompt=prompt)
        named.append(blind.identity == row["identity"])
        wrong += bool(set(blind.identities) - {row["identity"]})
    return {"bits": np.array(bits), "named": named, "wrong": wrong}


def line(title: Row, found: Row, plain: Row) -> Row:
    """The interval of the ratio is from resampling the texts."""
    picks = np.random.default_rng(0).integers(len(found["bits"]), size=(2000, len(found["bits"])))
    low, high = np.percentile(found["bits"][picks].sum(axis=1) / plain["bits"][picks].sum(axis=1), [2.5, 97.5])
    return title | {
        "evidence (least)": f"{found['bits'].mean():.0f} ({found['bits'].min():.0f})",
        "times no proxy": f"{found['bits'].mean() / plain['bits'].mean():.2f} [{low:.2f}, {high:.2f}]",
        "named blind": f"{sum(found['named'])} of {len(found['named'])}, {share(found['named']).show('.0%')}",
        "wrong": found["wrong"],
    }


def long_answers(options: argparse.Namespace, tuning: bool = False) -> tuple[Watermark, list[Row], list[str]]:
    """The answers that reach the length, each cut to it."""
    wm, rows = chat.answers("free", options.model, options.chat, tuning, options.count, options.device)
    rows = [row for row in rows if len(row["tokens"]) >= options.length]
    return wm, rows, [wm.fingerprint.vocabulary.decode(row["tokens"][: options.length]) for row in rows]


def report_chat(options: argparse.Namespace) -> None:
    (wm, rows, texts), table = long_answers(options), []
    for edit in options.edits:
        changed = [edited(text, edit, seed) for seed, text in enumerate(texts)]
        plain = read(wm, rows, changed, None)
        table.append(line({"edit": edit, "proxy": "none"}, plain, plain))
        for name in options.proxies or [options.model]:
            found = read(wm, rows, changed, Saved(name, wm, options), options.prompted)
            table.append(line({"edit": edit, "proxy": Path(name).name}, found, plain))
    say_table(f"{len(rows)} answers of {options.model}, {options.length} tokens", table)


def report_read_back(options: argparse.Namespace) -> None:
    """What the embedder said of each whole answer, against what a reader with the model then finds."""
    wm, rows = chat.answers("free", options.model, options.chat, False, options.count, options.device)
    found, table = read(wm, rows, [row["text"] for row in rows], Saved(options.model, wm, options)), []
    estimates, named = np.array([row["model_evidence"] for row in rows]), np.array(found["named"])
    for readable in "key", "model", "no":
        if (said := np.array([row["readable"] == readable for row in rows])).any():
            counts = {"read-back said": readable, "answers": said.sum(), "named with the proxy": named[said].sum()}
            bits = {"estimated": estimates[said].mean(), "found": found["bits"][said].mean()}
            table.append(counts | {f"evidence, {name}": f"{each:.0f}" for name, each in bits.items()})
    say_table(f"{len(rows)} answers of {options.model}", table)


def free_diffusion_texts(options: argparse.Namespace, tuning: bool = False) -> tuple[Watermark, list[Row]]:
    prompts = diffusion.openings(options.news, tuning, options.count)
    settings = {"length": options.length} | diffusion.ARMS["free"]
    return key(colors=None), diffusion.texts(prompts, options.diffusion, options.device, options.cache, **settings)


def report_diffusion(options: argparse.Namespace) -> None:
    """It reads token ids, so that the true order still fits them."""
    wm, rows = free_diffusion_texts(options)
    texts = [np.array(row["tokens"]) for row in rows]
    plain = read(wm, rows, texts, None)
    table = [line({"the proxy knows": "(no proxy)"}, plain, plain)]
    for known in options.knows:
        ranks = (
            {ids.tobytes(): np.array(row["order"]) for ids, row in zip(texts, rows, strict=True)}
            if known == "order"
            else None
        )
        found = read(wm, rows, texts, Saved(wm.key.model, wm, options, ranks), prompted=known != "nothing")
        table.append(line({"the proxy knows": known}, found, plain))
    say_table(f"{len(rows)} texts of RoBERTa, {options.length} tokens", table)


def report_false_positives(options: argparse.Namespace) -> None:
    """Under other keys, the model's marked answers are plain samples of it."""
    wm, _, answers = long_answers(options)
    vocabulary, proxy, table = wm.fingerprint.vocabulary, Saved(options.model, wm, options), []
    articles = [vocabulary.encode(article)[: options.length] for article in data.news(options.news)[: options.texts]]
    for kind, texts in ("human", articles), ("the proxy's own", map(vocabulary.encode, answers[: options.texts])):
        ids = [np.array(each) for each in texts]
        tails, whole = tails_under_other_keys(options, wm, proxy, ids), []
        for seed in range(options.blind_keys):
            detector = key.__wrapped__(seed + 2, options.model).detector(proxy=proxy)
            whole += detector.many(ids)
        for name, p_values in ("one payload", tails), ("blind, with spans", np.array([each.p_value for each in whole])):
            counts = {f"p <= {rate:g}": count_at(p_values, rate) for rate in RATES}
            table.append({"text": kind, "read": name, "tests": f"{len(p_values):,}"} | counts)
    say_table(f"{options.model} as the proxy: false positives (and the most to expect)", table)


def tails_under_other_keys(
    options: argparse.Namespace, wm: Watermark, proxy: Saved, texts: list[np.ndarray]
) -> np.ndarray:
    """The p-values of the proxy's test alone, before any correction, which would only hide a fault."""
    scored = replay(proxy, wm.fingerprint, texts, [Hints()] * len(texts))
    found, rng = [], np.random.default_rng(0)
    for seed in range(options.keys):
        other = key.__wrapped__(seed + 2, options.model)
        payloads = to_fragments(other.key, rng.integers(2**32, size=PAYLOADS).tolist())
        selections = [counted(other.fingerprint, *each) for each in zip(texts, scored, strict=True)]
        found.append([scores(each, payloads) for each in selections])
    p_values = []
    for selection, own in zip(selections, np.hstack(found), strict=True):  # a score's tail is the same under every key
        tails, p_value = np.ones(len(own)), 0.0
        for score in np.unique(own)[::-1]:
            if p_value > max(RATES):
                break
            tails[own == score] = p_value = 2.0 ** -selection.evidence(int(score))
        p_values.append(tails)
    return np.concatenate(p_values)


def count_at(p_values: np.ndarray, rate: float) -> str:
    """In brackets: what an exact p-value stays under 999 times in 1,000."""
    return f"{(p_values <= rate).sum():,} ({stats.binom.isf(1e-3, len(p_values), rate):,.0f})"


class Case(NamedTuple):
    """A text to fit on."""

    fingerprint: Fingerprint
    ids: np.ndarray
    predictions: Predictions
    levels: Levels

    def bits(self, calibration: Calibration) -> float:
        context, successor, _, ratios = likelihood_ratios(*self[:3], None, calibration)
        return float(np.log2(ratios[np.arange(len(ratios)), self.levels(context, successor)]).sum())


def fitted(cases: list[Case]) -> Calibration:
    """By maximum likelihood, with a weak pull toward `PRIOR`."""
    start = np.array(PRIOR)
    scale = np.maximum(np.abs(start), 0.5)
    limits = dict.fromkeys(("written_trust", "passed_trust", "after_edit"), (0.0, 0.98))
    limits |= {"warming": (0.5, 3.0), "edit_softness": (0.2, 10.0)}  # both are divided by
    bounds = [limits.get(name, (None, None)) for name in Calibration._fields]

    def loss(values: np.ndarray) -> float:
        return 10 * (((values - start) / scale) ** 2).sum() - sum(case.bits(Calibration(*values)) for case in cases)

    best = optimize.minimize(loss, start, method="L-BFGS-B", bounds=bounds, options={"eps": 0.01, "maxiter": 12})
    return Calibration(*best.x.round(2).tolist())


def true_levels(wm: Watermark, row: Row, scored: ScoredPairs | None = None) -> Levels:
    """Under the row's identity, and the salt that its tokens fit best."""
    fingerprint, payloads = wm.fingerprint, salted(wm, row["identity"])
    salt = scores(counted(fingerprint, row["tokens"], scored), payloads).argmax()
    true = fingerprint.scorer.codewords(payloads[salt][None])
    return lambda context, successor: level_of(fingerprint.scorer.pairs(context, successor).ranks(true)[0])


def report_fit(options: argparse.Namespace) -> None:
    (wm, rows, texts), cases = long_answers(options, tuning=True), []
    fingerprint = wm.fingerprint
    for seed, (row, text) in enumerate(zip(rows, texts, strict=True)):
        levels = true_levels(wm, row)
        for name in options.proxies or [options.model]:
            for edit in options.edits:
                ids = np.array(fingerprint.vocabulary.encode(edited(text, edit, seed)))
                (found,) = Saved(name, wm, options).predict(fingerprint.vocabulary, [ids], [Hints()])
                cases.append(Case(fingerprint, ids, found, levels))
    excess = np.nanmean(np.concatenate([excess_regrets(case.predictions, None) for case in cases]))
    say(f"At an excess regret of {excess:.2f}: {fitted(cases)}")


def report_diffusion_fit(options: argparse.Namespace) -> None:
    (wm, rows), cases = free_diffusion_texts(options, tuning=True), []
    for row in rows:
        ids = np.array(row["tokens"])
        (found,) = Saved(wm.key.model, wm, options).predict(wm.fingerprint.vocabulary, [ids], [Hints()])
        cases.append(Case(wm.fingerprint, ids, found, true_levels(wm, row, scored_pairs(wm.fingerprint, ids, found))))
    say(str(fitted(cases)))


PARTS = {
    "chat": report_chat,
    "read-back": report_read_back,
    "diffusion": report_diffusion,
    "false-positives": report_false_positives,
    "fit": report_fit,
    "fit-diffusion": report_diffusion_fit,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=PARTS)
    parser.add_argument("--model", default=CHAT, help="the chat model that writes")
    parser.add_argument("--proxies", nargs="+", help="the writer, unless given")
    parser.add_argument("--count", type=int, default=48, help="prompts")
    parser.add_argument("--length", type=int, default=200, help="tokens of each text that are read")
    parser.add_argument("--edits", nargs="+", choices=EDITS, default=["none"])
    parser.add_argument("--prompted", action="store_true", help="give a chat model's proxy the true prompts")
    parser.add_argument(
        "--knows",
        nargs="+",
        choices=("nothing", "prompt", "order"),
        default=["nothing", "prompt", "order"],
        help="what the diffusion proxy is told. The order comes with the prompt.",
    )
    parser.add_argument("--cache", action="store_true", help="RoBERTa writes and retraces with a key-value cache")
    parser.add_argument("--texts", type=int, default=8, help="of each kind, for the false positives")
    parser.add_argument("--keys", type=int, default=1000, help="for the false positives of one payload")
    parser.add_argument("--blind-keys", type=int, default=25, help="for the false positives of whole detections")
    parser.add_argument("--chat", type=Path, default=Path("runs/chat"))
    parser.add_argument("--diffusion", type=Path, default=Path("runs/diffusion"))
    parser.add_argument("--saved", type=Path, default=Path("runs/replay"))
    data.add_options(parser, "news")
    add_device(parser)
    options = parser.parse_args()
    PARTS[options.part](options)


if __name__ == "__main__":
    main()
