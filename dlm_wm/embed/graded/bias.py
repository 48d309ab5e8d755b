"""Format 3's scores as a bias, which is how a diffusion loop pays for evidence."""

import math

import numpy as np
import torch
from einops import rearrange

from dlm_wm.embed.canvas import Block, FirstSeen, at, masked_neighbors, neighbors
from dlm_wm.embed.graded.tables import Pairs, uniforms_of
from dlm_wm.embed.graded.texts import GradedTexts
from dlm_wm.embed.tokens import tables_of
from dlm_wm.scheme.graded import lowest_holding_rank
from dlm_wm.scheme.vocabulary import DUMMY

_LIKELY = 12  # candidates of two masked neighbors that are scored against each other
_SWEEPS = 2  # masked neighbors have settled on each other by then
# Where a keyed redraw follows, the bias grows from 0 by this much for each degree that the text asks for beyond the
# loop's temperature. A loop that ranks by its drawn token gets too little from the redraw for a slope of 1.
_ONSET = 4.0


class GradedBias:
    """The pairs that each candidate (m, candidates) would take part in, and what they would earn.

    redrawn: whether the loop's chosen tokens will be drawn again by the key, so that only a lag needs a bias.

    Attributes:
        held: how many new pairs would hold.
        gain: the detector's score of the new pairs.
    """

    def __init__(self, texts: GradedTexts, block: Block, classes: torch.Tensor, redrawn: bool = False) -> None:
        self._texts, self._classes, tables = texts, classes, texts.tables
        progress, rows, columns = texts.now(block.slots), block.rows, block.columns + 2
        own = tables_of(texts.fingerprint, classes.device).classes(block.tokens).masked_fill(~block.written, DUMMY)
        whole, thinking = torch.cat([progress.context, own], dim=1), torch.nn.functional.pad(block.thinking, (2, 0))
        before, after = neighbors(whole)
        previous = at(whole, before, -1)
        older, everywhere = at(previous, before, -1), torch.arange(whole.shape[1], device=whole.device)

        salt, pairs = texts.salt(progress), tables.pairs(older, previous, whole)
        codewords, tags = texts.codewords[block.slots, salt[:, 0]], texts.tags(pairs, thinking)
        in_block = FirstSeen(tags, pairs.closed)
        shown = pairs.closed & ~thinking & (everywhere >= 2)
        fresh = shown & (in_block.column(tags) == everywhere) & ~texts.has_seen(block.slots, tags)
        scores = tables.scores(pairs, codewords[torch.arange(len(whole), device=whole.device)[:, None], pairs.part])
        evidence = texts.evidence_of(
            progress.scores[:, 0].gather(1, salt) + (scores * fresh).sum(1, keepdim=True),
            progress.counts[:, 2:] + fresh.sum(1, keepdim=True),
        )
        self._heat = texts.heat(block.slots, evidence, progress.counts[:, 1:2] + shown.sum(1, keepdim=True))[rows]
        self._codewords, self._rows, self._temperature = codewords, rows, block.temperature[rows, None]
        if redrawn:
            self._heat = torch.minimum(self._heat, _ONSET * (self._heat - self._temperature))

        def here(values: torch.Tensor) -> torch.Tensor:
            return values[rows, columns][:, None]

        def side(pairs: Pairs, column: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
            """A pair that is already in the text earns nothing. Nor is it punished: repetition is often right."""
            tags = texts.tags(pairs, here(thinking))
            first = in_block.column(tags, rows)
            new = pairs.closed & ((first < 0) | (first == column)) & ~texts.has_seen(block.slots[rows], tags)
            return tables.ranks(pairs, codewords[rows[:, None], pairs.part]), new

        left = side(tables.pairs(here(older), here(previous), classes), columns[:, None])
        right = side(tables.pairs(here(previous), classes, here(at(whole, after, -1))), here(after))
        self._ranks, self._new = (torch.stack(each) for each in zip(left, right, strict=True))
        self._lowest_holding = lowest_holding_rank(texts.fingerprint.layout.colors)
        self.held = ((self._ranks >= self._lowest_holding) & self._new).sum(0)
        self.gain = (tables.score_of_rank(self._ranks) * self._new).sum(0)
        self._older, self._neighbors = here(older), masked_neighbors(whole, rows, columns, before, after)

    def rewards(
        self, plain: torch.Tensor, liftable: torch.Tensor, spread: torch.Tensor, scale: torch.Tensor
    ) -> torch.Tensor:
        """What to add to the logits `plain`. Against a masked neighbor, a pair counts in expectation.

        spread: (m, 1), the temperature at which a masked neighbor's token is foreseen.
        scale: (m, 1), what the loop divides the logits by.
        """
        (before, after), likely = self._neighbors, self._classes[:, :_LIKELY]
        pairs = self._texts.tables.pairs(self._older[..., None], likely[before, :, None], likely[:, None])
        ranks = self._texts.tables.ranks(pairs, self._codewords[self._rows[:, None, None], pairs.part])
        with_left = self._worth(ranks) * (pairs.closed & (before >= 0)[:, None, None])  # (m, theirs, ours)
        with_right = rearrange(with_left[after], "m ours theirs -> m theirs ours") * (after >= 0)[:, None, None]

        weight = self._weight() * liftable
        certain = (self._worth(self._ranks) * self._new).sum(0)
        rewards = certain * weight
        for _ in range(_SWEEPS):
            shares = ((plain + rewards) / spread).softmax(1).nan_to_num(0)[:, :_LIKELY, None]
            expected = (shares[before] * with_left + shares[after] * with_right).sum(1)
            rewards = (certain + torch.nn.functional.pad(expected, (0, plain.shape[1] - likely.shape[1]))) * weight
        fixed = self._texts.config.strength is not None  # its rewards are never negative
        return rewards if fixed else _keeping_the_lead(plain, rewards, liftable, scale)

    def _weight(self) -> torch.Tensor:
        if (strength := self._texts.config.strength) is None:
            return self._heat.clamp_min(0)
        fixed = math.log1p(strength * (self._texts.fingerprint.layout.colors - 1))
        return fixed * torch.where(self._temperature > 0, self._temperature, 1.0)

    def _worth(self, ranks: torch.Tensor) -> torch.Tensor:
        """The centered Gumbel score. A fixed strength is the paper's bias, for the pairs that hold."""
        if self._texts.config.strength is not None:
            return (ranks >= self._lowest_holding).float()
        return -(-uniforms_of(ranks).log()).log() - np.euler_gamma


def _keeping_the_lead(
    plain: torch.Tensor, rewards: torch.Tensor, liftable: torch.Tensor, scale: torch.Tensor
) -> torch.Tensor:
    """Shift the rewards so that the liftable tokens lose neither probability nor the first place to any other."""
    before, after = (torch.where(liftable, each, -torch.inf) for each in (plain, plain + rewards))
    for_total = ((before / scale).logsumexp(1, keepdim=True) - (after / scale).logsumexp(1, keepdim=True)) * scale
    shift = torch.maximum(for_total, plain[:, :1] - after.amax(1, keepdim=True))
    return torch.where(liftable, rewards + shift, 0)
