"""Format 3's step for a causal model: a keyed draw among the best candidates. Tensors are (n, candidates)."""

from typing import NamedTuple

import torch

from dlm_wm.embed.graded import draws
from dlm_wm.embed.graded.tables import uniforms_of
from dlm_wm.embed.graded.texts import GradedTexts

# Pairs that a sampled answer draws with no key, so that two answers to one prompt part ways. The salt is then the one
# that fits them best, which wins back most of their evidence.
UNKEYED_OPENING = 16
_COLDEST = 1e-6  # stands for a temperature of 0


class NextToken(NamedTuple):
    """A draw: probabilities up to a factor, before the key has its say and after."""

    warmer: torch.Tensor
    drawn: torch.Tensor
    uniforms: torch.Tensor
    keyed: torch.Tensor


def draw_next(
    texts: GradedTexts,
    slots: torch.Tensor,
    drafts: tuple[torch.Tensor, torch.Tensor] | None,
    thinking: torch.Tensor,
    classes: torch.Tensor,
    gaps: torch.Tensor,
    liftable: torch.Tensor,
    temperature: torch.Tensor,
) -> NextToken:
    """Draw at the caller's temperature (n, 1), or among the `liftable` candidates at a higher one if the text lags.

    drafts: the classes (n, d) of uncommitted tokens that come first, and which of them are thinking.
    thinking: (n, 1), whether the next token is.
    gaps: each candidate's logit less the best one's.
    """
    progress, draft_tags = (texts.now(slots), None) if drafts is None else texts.after(slots, *drafts)[:2]
    older, previous = progress.context.split(1, dim=1)
    written, shown, distinct = progress.counts.split(1, dim=1)
    salt, pairs = texts.salt(progress), texts.tables.pairs(older, previous, classes)
    uniforms = uniforms_of(texts.tables.ranks(pairs, texts.codewords[slots[:, None], salt, pairs.part]))

    tags = texts.tags(pairs, thinking)
    repeated = texts.has_seen(slots, tags)
    if draft_tags is not None:
        repeated = repeated | (tags[:, :, None] == draft_tags[:, None]).any(2)
    second_spelling = (tags[:, :, None] == tags[:, None]).tril(-1).any(2)  # "The" beside "the" would share its u
    heat = texts.heat(slots, texts.evidence_of(progress.scores[:, 0].gather(1, salt), distinct), shown)
    # A greedy loop has no randomness to replace, so there the key may only choose where the mark may pay.
    allowed = torch.where(temperature > 0, written >= UNKEYED_OPENING, liftable & (heat > 0))
    keyed = pairs.closed & allowed & ~(repeated | second_spelling | gaps.isinf())

    cold = temperature.clamp_min(_COLDEST)
    # Heat moves probability from the best token to keyed ones. Any other would cost as much, and earn nothing.
    heated = liftable & (keyed | (gaps == 0))
    warmer = draws.tempered((gaps / cold).exp_(), (gaps / torch.maximum(heat, cold)).exp_(), heated)
    return NextToken(warmer, draws.keyed_draw(warmer, uniforms, keyed), uniforms, keyed)
