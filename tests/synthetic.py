"""Small stand-ins for models and texts, shared by the tests and the benchmarks."""

from functools import cache
from types import SimpleNamespace

import numpy as np
import torch

from dlm_wm import Watermark
from dlm_wm.compare.inputs import reference_paragraphs
from dlm_wm.scheme.identity import to_fragments
from dlm_wm.scheme.key import throwaway_secret

ROBERTA = "FacebookAI/roberta-base"
GPT2 = "openai-community/gpt2"
CHAT = "HuggingFaceTB/SmolLM2-135M-Instruct"
MASK, EOS, PAD, WIDTH = 50264, 2, 1, 50265
HUMAN = "\n\n".join(reference_paragraphs())


@cache
def key(seed=0, model=ROBERTA, **layout):
    """With RoBERTa's tokenizer it has 32 colors, for short synthetic texts. colors=None is a user's default."""
    if model == ROBERTA and not layout.get("paper"):
        layout = {"colors": 32} | layout
    return Watermark.create(model, secret=throwaway_secret(seed), **layout)


def human_words(count, start=0):
    return " ".join(HUMAN.split()[start : start + count])


@cache
def words(wm):
    """The ids of tokens that are whole lower-case words, and so survive decoding and encoding."""
    vocabulary = wm.fingerprint.vocabulary
    spellings = ((token, vocabulary.decode([token])) for token in range(1000, 30000))
    plain = [(token, text) for token, text in spellings if text[:1] == " " and text[1:].isalpha() and text.islower()]
    return np.array([token for token, text in plain if text.isascii() and vocabulary.encode(text) == [token]])


def marked_ids(wm, identity, length, rate=0.4, seed=0, salt=0):
    """Random words, of which a share `rate` is made to meet its demand and the rest is made to miss it."""
    if wm.key.format.graded:
        return _graded_ids(wm, identity, length, rate, seed, salt)
    rng, fingerprint, pool = np.random.default_rng(seed), wm.fingerprint, words(wm)
    values, colors = to_fragments(wm.key, [identity or 0], [salt])[0], wm.key.layout.colors
    by_color, classes = _by_color(wm), fingerprint.classes(np.arange(fingerprint.vocabulary.size))
    demands = fingerprint.points(classes[pool]).demands(values) if wm.key.layout.context == 1 else None
    ids = rng.choice(pool, wm.key.layout.context).tolist()
    while len(ids) < length:
        if demands is None:
            demand = fingerprint.points(fingerprint.join(*classes[ids[-2:]][:, None])).demands(values)[0]
        else:
            demand = demands[np.searchsorted(pool, ids[-1])]
        color = (demand + (0 if rng.random() < rate else rng.integers(1, colors))) % colors
        ids.append(int(by_color[color][rng.integers(len(by_color[color]))]))
    return ids


def _graded_ids(wm, identity, length, rate, seed, salt):
    """Each word is a keyed draw among so many equals that the text has the evidence of a format 2 text at `rate`."""
    colors = wm.key.layout.colors
    if rate <= 1 / colors:
        return drawn_ids(wm, identity, length, [1], seed, salt)
    bits = rate * np.log2(rate * colors) + (1 - rate) * np.log2(max(1 - rate, 1e-9) / (1 - 1 / colors))
    sizes = np.array([1, 2, 3, 4, 6, 8, 12, 16, 32, 64, 256])
    place = np.interp(bits, _EVIDENCE_OF_SIZES, np.arange(len(sizes)))
    return drawn_ids(wm, identity, length, sizes[(place + np.arange(16) / 16).astype(int)], seed, salt)


_EVIDENCE_OF_SIZES = [0, 0.16, 0.41, 0.65, 1.07, 1.42, 1.96, 2.38, 3.42, 4.47, 6.46]  # bits a pair


def drawn_ids(wm, identity, length, choices=(1, 1, 1, 2, 5, 14), seed=0, salt=0):
    """Format 3: random words, each a keyed draw among a number of equally likely ones that is one of `choices`."""
    rng, fingerprint, pool = np.random.default_rng(seed), wm.fingerprint, words(wm)
    codewords = fingerprint.scorer.codewords(to_fragments(wm.key, [identity or 0], [salt]))
    classes, size = _pool_classes(wm), wm.key.layout.context
    picked = rng.integers(len(pool), size=size).tolist()
    for count in rng.choice(choices, max(0, length - size)).tolist():
        offered = rng.integers(len(pool), size=count)
        context = classes[picked[-1]] if size == 1 else fingerprint.join(*classes[picked[-2:]])
        ranks = (
            fingerprint.scorer.pairs(np.full(count, context), classes[offered]).ranks(codewords) if count > 1 else [0]
        )
        picked.append(offered[np.argmax(ranks)])
    return pool[picked].tolist()


@cache
def _pool_classes(wm):
    classes = wm.fingerprint.classes(words(wm))
    wm.fingerprint.scorer.token_words(classes)  # all at once is quicker than on first sight
    return classes


@cache
def _by_color(wm):
    pool = words(wm)
    colors = wm.fingerprint.colors(wm.fingerprint.classes(pool))
    return [pool[colors == color] for color in range(wm.key.layout.colors)]


def marked_text(wm, identity, length, rate=0.4, seed=0, salt=0):
    return wm.fingerprint.vocabulary.decode(marked_ids(wm, identity, length, rate, seed, salt))


def overlap(span, text, part):
    """The intersection over the union of a span and the place of `part` in `text`."""
    start, end = text.index(part), text.index(part) + len(part)
    return (min(span.end, end) - max(span.start, start)) / (max(span.end, end) - min(span.start, start))


class Toy(torch.nn.Module):
    """A denoiser with a few dozen plausible words at each position, whatever the canvas holds."""

    def __init__(self, width=WIDTH, choices=60, spread=1.0, dtype=torch.float32, shifted=False, bare=False):
        super().__init__()
        self.anchor = torch.nn.Parameter(torch.zeros(1, dtype=dtype))
        self.width, self.shifted, self.bare, self.dtype = width, shifted, bare, dtype
        generator = torch.Generator().manual_seed(0)
        pool = torch.as_tensor(words(key()))
        self.tokens = pool[torch.randint(len(pool), (1024, choices), generator=generator)]
        self.scores = torch.randn(1024, choices, generator=generator) * spread

    @property
    def device(self):
        return self.anchor.device

    def forward(self, input_ids, attention_mask=None, position_ids=None, timesteps=None):
        places = (torch.arange(input_ids.shape[1]) + self.shifted).expand(input_ids.shape)
        logits = torch.full((*input_ids.shape, self.width), -30.0, dtype=self.anchor.dtype)
        logits.scatter_(2, self.tokens[places], self.scores[places].to(logits.dtype))
        return logits if self.bare else SimpleNamespace(logits=logits)
