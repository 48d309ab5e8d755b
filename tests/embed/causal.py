"""A causal loop over a Marker, with a stand-in model that has a few plausible words at each position."""

import numpy as np
import torch

from dlm_wm.embed.config import EmbedConfig
from dlm_wm.embed.marker import Marker
from tests.synthetic import WIDTH, key, words

PROMPT = np.array([0, 713])


def choices(position, spread=2.0):
    rng = np.random.default_rng(position)
    return torch.as_tensor(rng.choice(words(key()), 12, replace=False)), torch.tensor(rng.normal(0, spread, 12)).float()


def logits_for(position, spread=2.0):
    tokens, scores = choices(position, spread)
    return torch.full((WIDTH,), -torch.inf).index_put((tokens,), scores)


def fair_regret(length, temperature):
    scores = torch.stack([choices(len(PROMPT) + place)[1] for place in range(length)])
    return float(((scores / temperature).softmax(1) * (scores.amax(1, keepdim=True) - scores)).sum(1).mean())


def write(wm, rows=2, length=60, temperature=0.0, *, identity=None, seed=0, prompt=PROMPT, **options):
    """Row i has identity i, unless one is given. Returns the texts and their regrets."""
    spread, sure_until = options.pop("spread", 2.0), options.pop("sure_until", 0)
    marker, slots = Marker(wm.fingerprint, EmbedConfig(protect=False, **options), rows, "cpu"), torch.arange(rows)
    for row in range(rows):
        marker.start(row, row if identity is None else identity, np.array(prompt), temperature, seed + row)
    generator, texts, regrets = torch.Generator().manual_seed(seed), [], []
    for place in range(length):
        tokens, scores = choices(len(prompt) + place, 1000.0 if place < sure_until else spread)
        logits = torch.full((rows, WIDTH), -torch.inf)
        logits[:, tokens] = scores
        marker.mark_next(logits, slots)
        noise = -torch.empty(rows, len(tokens)).exponential_(generator=generator).log()
        picked = (logits[:, tokens] + temperature * noise).argmax(1)
        marker.advance(slots, tokens[picked, None])
        texts.append(tokens[picked])
        regrets.append(scores.max() - scores[picked])
    return torch.stack(texts, 1).tolist(), torch.stack(regrets, 1).numpy()


def evidence(wm, tokens, identity):
    return wm.detect(tokens, identity=identity, spans=False, fpr=0.5).evidence
