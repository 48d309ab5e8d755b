"""Draws docs/idea.png and docs/sentence.png from real answers, and prints the numbers in docs/how-it-works.md."""

import argparse
from pathlib import Path
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import torch
from matplotlib.axes import Axes
from transformers import AutoModelForCausalLM, AutoTokenizer

from benchmarks.chat import ARMS, QUESTIONS, answers
from dlm_wm import Watermark
from dlm_wm.detect.graded.power import evidence_needed
from dlm_wm.detect.graded.tail import table_evidence
from dlm_wm.scheme import levels
from dlm_wm.scheme.graded import RANK_BITS
from dlm_wm.scheme.identity import to_fragments
from dlm_wm.scheme.vocabulary import DUMMY
from tests.synthetic import CHAT

TEMPERATURE = ARMS["free"][1]["temperature"]
OTHERS = range(1001, 1021)  # identities that did not write the text
CANDIDATES = 5
BLUE, ORANGE, GREY = "#2563b0", "#d9730d", "#a8adb5"
DOCS = Path(__file__).parent.parent / "docs"


class Answer(NamedTuple):
    """One of the chat benchmark's answers."""

    text: str
    tokens: list[int]
    identity: int
    payload: np.ndarray


class Draw(NamedTuple):
    """The likeliest candidates for one position of an answer."""

    position: int
    words: list[str]
    probability: np.ndarray
    u: np.ndarray


def payload_of(wm: Watermark, tokens: list[int], identity: int) -> np.ndarray:
    """(1, fragments): the identity, under the salt that fits the text best."""
    payloads = to_fragments(wm.key, [identity], range(1 << wm.key.layout.salt_bits))
    scores = levels.DEFAULT_TABLE[levels.level_of(ranks(wm, tokens[:-1], tokens[1:], payloads))]
    return payloads[[scores.sum(1).argmax()]]


def ranks(wm: Watermark, before: list[int], tokens: list[int], payloads: np.ndarray) -> np.ndarray:
    """(payloads, n): the rank that the key gives each token after the one before it, or 0 if they make no pair."""
    classes, scorer = wm.fingerprint.classes(np.array([before, tokens])), wm.fingerprint.scorer
    paired, result = (classes != DUMMY).all(0), np.zeros((len(payloads), len(tokens)), np.int64)
    result[:, paired] = scorer.pairs(*classes[:, paired]).ranks(scorer.codewords(payloads))
    return result


def uniform(rank: np.ndarray) -> np.ndarray:
    return (rank + 0.5) / (1 << RANK_BITS)


def running_evidence(wm: Watermark, tokens: list[int], payload: np.ndarray) -> tuple[list[int], list[float]]:
    """Every tenth length, and the bits that the distinct pairs of the text give up to there."""
    classes = wm.fingerprint.classes(np.array(tokens)).tolist()
    scores = levels.DEFAULT_TABLE[levels.level_of(ranks(wm, tokens[:-1], tokens[1:], payload)[0])].tolist()
    lengths, bits = list(range(10, len(tokens) + 1, 10)), []
    for length in lengths:
        pairs = {(classes[i], classes[i + 1]): scores[i] for i in range(length - 1) if DUMMY not in classes[i : i + 2]}
        bits.append(table_evidence(sum(pairs.values()), levels.DEFAULT_TABLE[None], np.array([len(pairs)])))
    return lengths, bits


def telling_draw(wm: Watermark, answer: Answer, probabilities: torch.Tensor) -> Draw:
    """The first draw among whole words that the key decided for another than the likeliest."""
    decode, tokens = wm.fingerprint.vocabulary.decode, answer.tokens
    for position in range(20, len(tokens)):
        probability, candidates = (each.tolist() for each in probabilities[position].topk(CANDIDATES))
        words = [decode([each]) for each in candidates]
        if all(word[0] == " " and word[1:].isalpha() and len(word) > 3 for word in words) and probability[-1] > 0.02:
            u = uniform(ranks(wm, [tokens[position - 1]] * CANDIDATES, candidates, answer.payload)[0])
            if tokens[position] == candidates[np.argmax(u ** (1 / np.array(probability)))] != candidates[0]:
                return Draw(position, words, np.array(probability), u)
    raise SystemExit("This answer has no draw worth showing. Try another --question.")


def plot_draw(axes: Axes, draw: Draw, lead: str) -> None:
    rows, winner = np.arange(CANDIDATES), np.argmax(draw.u ** (1 / draw.probability))
    axes.barh(rows - 0.19, draw.probability, 0.36, color=GREY, label="the model's probability")
    axes.barh(rows + 0.19, draw.u, 0.36, color=BLUE, label="u, from the key and the identity")
    axes.set_yticks(rows, draw.words)
    axes.get_yticklabels()[winner].set(fontweight="bold", color=BLUE)
    axes.text(draw.u[winner] + 0.02, winner + 0.19, "written", color=BLUE, fontweight="bold", va="center")
    axes.set(xlim=(0, 1.2), xticks=[0, 0.5, 1], ylim=(CANDIDATES + 0.5, -0.6))
    axes.set_title(f"Writing: the key draws the word after\n“…{lead}”", loc="left")
    axes.legend(loc="lower right", frameon=False)


def plot_evidence(axes: Axes, wm: Watermark, free: Answer, paced: Answer) -> None:
    for answer, color, label in ((paced, ORANGE, "default"), (free, BLUE, "pace=0 (free)")):
        lengths, bits = running_evidence(wm, answer.tokens, answer.payload)
        axes.plot(lengths, bits, color=color, linewidth=2, label=f"the right identity, {label}")
        print(f"Evidence, {label}: {bits[-1]:.0f} bits in {lengths[-1]} tokens")
    for other in OTHERS:
        label = f"{len(OTHERS)} other identities" if other == OTHERS[0] else None
        axes.plot(
            *running_evidence(wm, free.tokens, to_fragments(wm.key, [other])), color=GREY, linewidth=0.6, label=label
        )
    needed = evidence_needed(wm.key.layout, 0.7)
    axes.axhline(needed, color="black", linestyle=":", linewidth=1)
    axes.text(5, needed + 1.5, "usually named, among 4 billion identities")
    axes.set(xlabel="tokens read", ylabel="evidence, in bits", xlim=(0, None), ylim=(0, 1.7 * needed))
    axes.set_title("Reading: high values of u add up,\nfor one identity alone", loc="left")
    axes.legend(loc="upper left", frameon=False)


def plot_sentence(axes: Axes, wm: Watermark, answer: Answer, sentence: range) -> None:
    tokens, other = answer.tokens, to_fragments(wm.key, OTHERS[:1])
    paired = [i for i in sentence if i and DUMMY not in wm.fingerprint.classes(np.array(tokens[i - 1 : i + 1]))]
    before, written = [tokens[i - 1] for i in paired], [tokens[i] for i in paired]
    for name, payload, color, shift in (("the right", answer.payload, BLUE, -0.2), ("another", other, GREY, 0.2)):
        u = uniform(ranks(wm, before, written, payload)[0])
        axes.bar(np.arange(len(u)) + shift, u, 0.38, color=color, label=f"{name} identity: mean {u.mean():.2f}")
    axes.axhline(0.5, color="black", linestyle=":", linewidth=1)
    words = [wm.fingerprint.vocabulary.decode([each]) for each in written]
    axes.set_xticks(range(len(words)), words, rotation=45, ha="right", rotation_mode="anchor")
    axes.set(ylabel="u", ylim=(0, 1.2), yticks=[0, 0.5, 1])
    axes.legend(loc="upper left", ncols=2, frameon=False)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/chat"), help="where benchmarks.chat keeps its answers")
    parser.add_argument("--question", type=int, default=0)
    options = parser.parse_args()
    (wm, free_rows), (_, paced_rows) = (
        answers(arm, CHAT, options.out, count=options.question + 1) for arm in ("free", "sampled")
    )
    free, paced = (
        Answer(row["text"], row["tokens"], row["identity"], payload_of(wm, row["tokens"], row["identity"]))
        for row in (free_rows[options.question], paced_rows[options.question])
    )
    model, tokenizer = AutoModelForCausalLM.from_pretrained(CHAT, dtype="float32"), AutoTokenizer.from_pretrained(CHAT)
    request = [{"role": "user", "content": QUESTIONS[options.question]}]
    chat = tokenizer.apply_chat_template(request, add_generation_prompt=True)["input_ids"]
    with torch.no_grad():
        logits = model(torch.tensor([chat + free.tokens])).logits[0, len(chat) - 1 : -1]
    draw = telling_draw(wm, free, (logits / TEMPERATURE).softmax(-1))

    words = [tokenizer.decode(each) for each in free.tokens]
    ends = [0, *(i + 1 for i, word in enumerate(words) if word.strip() in (".", "!", "?") or "\n" in word), len(words)]
    sentence = range(max(i for i in ends if i <= draw.position), min(i for i in ends if i > draw.position))
    print(QUESTIONS[options.question], "".join(words[i] for i in sentence), sep="\n")
    for word, probability, u in zip(draw.words, draw.probability, draw.u, strict=True):
        print(f"|{word} | {probability:.2f} | {u:.3f} | {u ** (1 / probability):.3f} |")
    print(wm.detect(free.text).summary, wm.detect(free.text, identity=free.identity).summary, sep="\n")
    print(wm.detect(paced.text).summary)

    plt.rcParams.update({"axes.spines.top": False, "axes.spines.right": False, "font.size": 10})
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
    plot_draw(left, draw, "".join(words[max(sentence.start, draw.position - 6) : draw.position]).strip())
    plot_evidence(right, wm, free, paced)
    figure.savefig(DOCS / "idea.png", dpi=130)
    figure, axes = plt.subplots(figsize=(10, 3), layout="constrained")
    plot_sentence(axes, wm, free, sentence)
    figure.savefig(DOCS / "sentence.png", dpi=130)


if __name__ == "__main__":
    main()
