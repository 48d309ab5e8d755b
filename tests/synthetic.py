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
