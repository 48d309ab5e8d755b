"""The state of each text being written, and what it says about the next tokens."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import torch

from dlm_wm.embed.canvas import PADDING
from dlm_wm.embed.protection import scan
from dlm_wm.embed.protection.lexicon import WORD_HISTORY
from dlm_wm.embed.protection.ngrams import BUCKETS, CHECK_SHIFT, HISTORY, WAYS, prompt_table
from dlm_wm.embed.protection.prompts import open_turn, wants_answer, wants_calculation
from dlm_wm.embed.protection.prose_rules import Calculation, Opening
from dlm_wm.embed.protection.spelling import spellings_of
from dlm_wm.embed.protection.tables import rule_tables
from dlm_wm.embed.protection.thinking import Between, thinking_markers, thinking_of
from dlm_wm.scheme.vocabulary import Vocabulary

_CONTINUED = 2048  # tokens of a prompt that are parsed when the text continues it


class Ruling(NamedTuple):
    """What the mark may do in a draft of n texts and w positions, with k candidates at each."""

    protected: torch.Tensor  # (n, w): leave the position alone
    fixed: torch.Tensor  # (n, w, k): do not lift this candidate
    thinking: torch.Tensor  # (n, w): the user is not shown this position


class Protection:
    """An incremental parser for up to `slots` texts at once.

    `advance` and `rule` stay on the device, and their cost does not depend on how long a text or its prompt is.
    words: the operator's own, protected in every language. thinking: its two markers, or None for the tokenizer's.
    """

    def __init__(
        self,
        vocabulary: Vocabulary,
        slots: int,
        device: torch.device | str,
        *,
        words: Iterable[str] = (),
        thinking: Sequence[str] | None = None,
    ) -> None:
        self._vocabulary, self._markers = vocabulary, thinking_markers(vocabulary, thinking)
        self._host = rule_tables(vocabulary, tuple(sorted({word.strip() for word in words})), self._markers)
        self._tables = self._host.on(torch.device(device))
        # A slot's row: each rule's state, its state when thinking ends, and the last tokens' codes, the latest first.
        self._widths = [len(self._host.rules), len(self._host.rules), HISTORY]
        blank = np.concatenate([self._host.start(), self._host.start(), np.zeros(HISTORY, np.int64)])
        with torch.inference_mode(False):
            self._rows = torch.as_tensor(blank, device=device).repeat(slots, 1)
            self._prompts = torch.zeros((slots, BUCKETS, WAYS), dtype=torch.int16, device=device)

    @property
    def tensors(self) -> tuple[torch.Tensor, ...]:
        """All the state, with a row for each slot. The rules' tables are shared by all who use the vocabulary."""
        return self._rows, self._prompts

    def start(self, slot: int, prompt: np.ndarray, source: np.ndarray | None = None) -> None:
        """Begin a text. `source` is the input of an encoder-decoder model."""
        host, vocabulary, spellings = self._host, self._vocabulary, spellings_of(self._vocabulary)
        texts = [spellings.rows(ids) for ids in ([prompt] if source is None else [prompt, source])]
        texts = [ids[ids != PADDING] for ids in texts]
        prompt, fresh = texts[0], host.start()
        turn = open_turn(vocabulary, prompt)
        answers = source is not None or turn is not None or wants_answer(vocabulary, prompt)
        if wants_calculation(vocabulary, texts[-1], answers):
            fresh[host.column(Calculation)] = host.number(Calculation, Calculation.asked)

        # What a user's message leaves open is not the answer's. A plain prompt may end inside code that goes on.
        after_special = np.flatnonzero(spellings.special[prompt]).max(initial=-1) + 1
        continued = prompt[after_special if turn is None else turn :][-_CONTINUED:]
        state = scan.stepped(np, host, fresh[None], fresh[None], continued[None])[0, -1]
        state[host.column(Calculation)] = fresh[host.column(Calculation)]
        state[host.column(Opening)] = host.number(Opening, Opening.start if answers else Opening.continuation)
        thinking = thinking_of(vocabulary, self._markers).after_prompt(prompt, len(prompt) if turn is None else turn)
        state[host.column(Between)] = host.number(Between, thinking)

        row = np.concatenate([state, fresh, np.zeros(HISTORY, np.int64)])
        table = prompt_table(texts, host.codes, host.common)
        for tensor, values in zip(self.tensors, (row, table), strict=True):
            tensor[slot].copy_(torch.from_numpy(values), non_blocking=tensor.is_cuda)

    def advance(self, slots: torch.Tensor, tokens: torch.Tensor) -> torch.Tensor:
        """Take in committed tokens (n, w) of the distinct slots (n,), skipping PADDING. Returns (n, w): thinking."""
        if not tokens.shape[1]:
            return torch.zeros_like(tokens, dtype=torch.bool)
        tokens = tokens.clamp_max(self._vocabulary.size)
        state, fresh, history = self._rows[slots].split(self._widths, 1)
        states = scan.states(self._host, state, fresh, tokens)
        codes = self._tables.codes[tokens]
        if tokens.shape[1] == 1:
            history = torch.where(tokens == PADDING, history, torch.cat([codes, history[:, :-1]], 1))
        else:
            history = _histories(history, codes, tokens != PADDING)[:, -1]
        self._rows[slots] = torch.cat([states[:, -1], fresh, history], 1)
        return self._tables.thinking[states[:, :-1, 0]]

    def rule(self, slots: torch.Tensor, draft: torch.Tensor, candidates: torch.Tensor) -> Ruling:
        """Judge what may follow the committed text of the slots (n,). It changes no state.

        draft (n, w): the model's best token at each position being decided, UNDECIDED at other holes, or PADDING.
        candidates (n, w, k): the tokens that the mark could put at each position.
        """
        tables, width = self._tables, draft.shape[1]
        tokens = torch.cat([draft[..., None], candidates], 2).clamp_max(self._vocabulary.size)
        draft, codes = tokens[..., 0], tables.codes[tokens]
        state, fresh, history = self._rows[slots].split(self._widths, 1)
        states = scan.states(self._host, state, fresh, draft[:, :-1])[:, :width]
        history = history[:, None] if width == 1 else _histories(history, codes[..., 0], draft != PADDING)[:, :-1]
        before = (history * tables.weights).cumsum(2)

        fixed = (tables.traits[tokens][..., None] & tables.guards[states][:, :, None]).any(3)
        ngrams = codes[..., None] + before[:, :, None, :WORD_HISTORY]
        fixed |= (tables.continuations[torch.searchsorted(tables.continuations, ngrams)] == ngrams).any(3)
        protected = fixed[..., 0] | self._copied(slots, codes[..., :1] + before)
        return Ruling(protected, fixed[..., 1:], tables.thinking[states[..., 0]])

    def _copied(self, slots: torch.Tensor, ngrams: torch.Tensor) -> torch.Tensor:
        """(n, w): which positions are in an n-gram of the prompt. ngrams (n, w, HISTORY) end at each position."""
        kept = self._prompts[slots[:, None, None], ngrams & (BUCKETS - 1)]
        found = kept == (ngrams >> CHECK_SHIFT).short()[..., None]
        if ngrams.shape[1] == 1:
            return found.flatten(2).any(2)
        # A draft shows what follows, so the earlier tokens of an n-gram are known to be copied too.
        places = torch.arange(ngrams.shape[1], device=ngrams.device)
        lengths = (found.any(3) * torch.arange(2, HISTORY + 2, device=ngrams.device)).amax(2)
        return (places + 1 - lengths).flip(1).cummin(1).values.flip(1) <= places


def _histories(history: torch.Tensor, codes: torch.Tensor, real: torch.Tensor) -> torch.Tensor:
    """(n, w + 1, HISTORY): `history` (n, HISTORY), then that after each of the codes (n, w) that is `real` (n, w)."""
    packed = torch.cat([history.flip(1), codes.gather(1, (~real).byte().argsort(dim=1, stable=True))], 1)
    counts = torch.nn.functional.pad(real.cumsum(1), (1, 0))
    places = counts[..., None] + torch.arange(HISTORY - 1, -1, -1, device=codes.device)
    return packed.gather(1, places.flatten(1)).view(places.shape)
