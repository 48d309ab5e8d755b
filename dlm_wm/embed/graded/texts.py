"""What the mark remembers of each text under format 3. It has a fixed size, and follows from the text alone."""

from typing import NamedTuple

import numpy as np
import torch

from dlm_wm.embed.canvas import at, latest
from dlm_wm.embed.config import EmbedConfig
from dlm_wm.embed.graded import pacing
from dlm_wm.embed.graded.tables import Pairs, codewords_of, graded_tables_of
from dlm_wm.embed.tokens import to_device
from dlm_wm.scheme.fingerprint import Fingerprint

# A hash table of the pairs written, where a newer pair evicts an older one. A forgotten pair is keyed once more.
BUCKETS = 8192


class Progress(NamedTuple):
    """n texts so far."""

    context: torch.Tensor  # (n, 2): the classes of the last two tokens, or -1
    scores: torch.Tensor  # (n, 2, salts): the detector's score under each salt, of the shown pairs and of all
    counts: torch.Tensor  # (n, 3): all pairs, the shown ones, and the shown ones that repeat none


class GradedTexts:
    """A row for each slot. Each text has a few salts to choose from, and carries the one that fits it best so far."""

    def __init__(
        self, fingerprint: Fingerprint, config: EmbedConfig, slots: int, salts: int, device: torch.device
    ) -> None:
        self.fingerprint, self.config, self.tables = fingerprint, config, graded_tables_of(fingerprint, device)

        def zeros(*shape: int) -> torch.Tensor:
            return torch.zeros((slots, *shape), dtype=torch.long, device=device)

        self._progress = zeros(
            2 + 2 * salts + 3
        )  # the fields of Progress side by side, so that one operation moves all
        any_payload = np.zeros((1, len(fingerprint.layout.widths)), np.uint64)
        self.codewords = zeros(salts, *codewords_of(fingerprint, any_payload).shape[1:])
        self.seen = zeros(BUCKETS + 1)  # the last column takes the writes that are to be ignored
        self.schedule = zeros(5).float()
        self._salts = torch.arange(salts, device=device)
        self._lines = torch.as_tensor(pacing.evidence_lines(), device=device).unbind()

    @property
    def tensors(self) -> tuple[torch.Tensor, ...]:
        return self._progress, self.codewords, self.seen[:, :BUCKETS], self.schedule

    def start(
        self, slot: int, payloads: np.ndarray, prompt: np.ndarray, temperature: float, horizon: int | None
    ) -> None:
        """payloads: (salts, fragments). The detector never sees the prompt, so no pair begins in it."""
        schedule = pacing.schedule(self.fingerprint.layout, self.config.pace, horizon, temperature)
        self.schedule[slot] = to_device(np.array(schedule, np.float32), self.seen.device)
        self.codewords[slot] = to_device(codewords_of(self.fingerprint, payloads), self.seen.device)
        self.seen[slot].fill_(0)
        self._progress[slot].fill_(0)
        self._progress[slot, :2].fill_(-1)

    def advance(self, slots: torch.Tensor, classes: torch.Tensor, thinking: torch.Tensor) -> None:
        """classes and thinking are (n, w)."""
        progress, tags, buckets = self.after(slots, classes, thinking)
        self._progress[slots] = torch.cat([each.flatten(1) for each in progress], dim=1)
        self.seen[slots[:, None], buckets] = tags

    def now(self, slots: torch.Tensor) -> Progress:
        context, scores, counts = self._progress[slots].split([2, 2 * len(self._salts), 3], dim=1)
        return Progress(context, scores.unflatten(1, (2, -1)), counts)

    def after(
        self, slots: torch.Tensor, classes: torch.Tensor, thinking: torch.Tensor
    ) -> tuple[Progress, torch.Tensor, torch.Tensor]:
        """The progress if these tokens (n, w) came next, and the tags and buckets (n, w) that they would write."""
        before, rows = self.now(slots), slots[:, None]
        older, previous, context = _contexts(before.context, classes)
        pairs = self.tables.pairs(older, previous, classes)
        tags = self.tags(pairs, thinking)
        buckets = (tags & BUCKETS - 1).masked_fill_(~pairs.closed, BUCKETS)
        resident = self.seen[rows, buckets]
        if classes.shape[1] > 1:
            resident, buckets = _in_turn(tags, buckets, resident)
        shown, new = pairs.closed & ~thinking, resident != tags
        kinds = torch.stack([pairs.closed, shown, shown & new, pairs.closed & new], dim=1)

        each_salt = pairs._replace(previous=previous[..., None], word=pairs.word[..., None])
        codewords = self.codewords[rows[..., None], self._salts, pairs.part[..., None]]
        scores = (self.tables.scores(each_salt, codewords)[:, None] * kinds[:, 2:, :, None]).sum(2)
        return Progress(context, before.scores + scores, before.counts + kinds[:, :3].sum(2)), tags, buckets

    def tags(self, pairs: Pairs, thinking: torch.Tensor) -> torch.Tensor:
        """Thinking is not shown, so a pair that it has used is new again in the answer."""
        return pairs.tag + thinking

    def has_seen(self, slots: torch.Tensor, tags: torch.Tensor) -> torch.Tensor:
        """For tags (n, m) of the texts in slots (n,)."""
        return self.seen[slots[:, None], tags & BUCKETS - 1] == tags

    def salt(self, progress: Progress) -> torch.Tensor:
        """(n, 1): which of its salts each text carries."""
        return progress.scores[:, 1].argmax(1, keepdim=True)

    def evidence_of(self, score: torch.Tensor, pairs: torch.Tensor) -> torch.Tensor:
        """(n, 1), in bits, from the total score and the number of distinct pairs, both (n, 1)."""
        by_score, by_pair, constant = self._lines
        return constant.addcmul(by_score, score).addcmul_(by_pair, pairs).amax(1, keepdim=True)

    def heat(self, slots: torch.Tensor, evidence: torch.Tensor, pairs: torch.Tensor) -> torch.Tensor:
        """(n, 1): the temperature that the text's lag asks for. It may be below the caller's, or below 0."""
        slopes, intercepts, ceiling = self.schedule[slots].split(2, dim=1)
        due = intercepts.addcmul(slopes, pairs).amin(1, keepdim=True)
        return torch.minimum(due.sub_(evidence, alpha=1 / pacing.BITS_A_DEGREE), ceiling)

    def evidence(self, slots: torch.Tensor) -> torch.Tensor:
        """(n,): about how many bits the shown text has."""
        progress = self.now(slots)
        return self.evidence_of(progress.scores[:, 0].gather(1, self.salt(progress)), progress.counts[:, 2:])[:, 0]


def _contexts(context: torch.Tensor, classes: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
    """The two classes before each of `classes` (n, w), across dummy tokens, and the last two (n, 2) of all."""
    if classes.shape[1] == 1:
        older, previous = context.split(1, dim=1)
        return older, previous, torch.where(classes >= 0, torch.cat([previous, classes], dim=1), context)
    whole = torch.cat([context, classes], dim=1)
    before = torch.nn.functional.pad(latest(whole >= 0), (1, 0), value=-1)  # with one more column, for the end
    previous = at(whole, before, -1)
    older = at(previous, before, -1)
    return older[:, 2:-1], previous[:, 2:-1], torch.stack([older[:, -1], previous[:, -1]], dim=1)


def _in_turn(tags: torch.Tensor, buckets: torch.Tensor, resident: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    """As if the pairs (n, w) were written one by one: the tag that each finds, and the buckets of those that stay."""
    ordered, order = buckets.sort(dim=1, stable=True)
    shared = ordered[:, 1:] == ordered[:, :-1]
    follows, followed = (torch.nn.functional.pad(shared, edge) for edge in ((1, 0), (0, 1)))
    found = torch.where(follows, tags.gather(1, order).roll(1, 1), resident.gather(1, order))
    return resident.scatter(1, order, found), buckets.scatter(1, order, ordered.masked_fill(followed, BUCKETS))
