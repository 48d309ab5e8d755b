"""The one path from logits to marked logits, and the state that it keeps of each text.

The state has a fixed size, lies on the logits' device, and can be rebuilt from the text. Only `start` does work on the
host. The other methods copy nothing back, so a step costs the same at any length and can be compiled.
"""

import numpy as np
import torch

from dlm_wm.embed.canvas import PADDING, UNDECIDED, Block, Candidates
from dlm_wm.embed.colored.bias import ColorBias
from dlm_wm.embed.colored.texts import ColorTexts
from dlm_wm.embed.confidence import keep_commit_threshold
from dlm_wm.embed.config import EmbedConfig
from dlm_wm.embed.graded.bias import GradedBias
from dlm_wm.embed.graded.draws import evidence_with_model
from dlm_wm.embed.graded.next_token import draw_next
from dlm_wm.embed.graded.texts import GradedTexts
from dlm_wm.embed.logits import CANDIDATES, best, depth_of
from dlm_wm.embed.protection import Protection
from dlm_wm.embed.salts import Opening, opening_of
from dlm_wm.embed.tokens import tables_of, to_device
from dlm_wm.scheme.fingerprint import Fingerprint

_SALTS = 16  # that a causal text chooses from. With more, two answers that open alike would share one more often.
_DEFENCE = 12.0  # nats by which a defended token leads, so that no draw replaces it


class Marker:
    """Marks up to `slots` texts at a time, under a key of any format.

    causal: whether texts grow from left to right, through `mark_next`.
    read_back: whether `mark_next` estimates what a reader with the model gains, which costs a few operations a step.

    Attributes:
        length: (slots,), the committed tokens that the user is shown.
    """

    def __init__(
        self,
        fingerprint: Fingerprint,
        config: EmbedConfig,
        slots: int,
        device: torch.device | str,
        causal: bool = True,
        read_back: bool = True,
    ) -> None:
        self.fingerprint, self.config, self._read_back = fingerprint, config, read_back
        with torch.inference_mode(False):  # the state is written both inside and outside of inference mode
            self._temperature = torch.zeros(slots, device=device, dtype=torch.float32)
            self.device = device = self._temperature.device
            self._tokens, self._slots = tables_of(fingerprint, device), torch.arange(slots, device=device)
            self._idle = torch.ones(slots, dtype=torch.bool, device=device)
            self.length = torch.zeros_like(self._slots)
            self._protection = Protection(
                fingerprint.vocabulary, slots, device, words=config.protect_words, thinking=config.thinking
            )
            self.salts = _SALTS if causal and fingerprint.key.format.graded else 1
            self._texts = (
                GradedTexts(fingerprint, config, slots, self.salts, device)
                if fingerprint.key.format.graded
                else ColorTexts(fingerprint, config, slots, device)
            )

    @property
    def tensors(self) -> tuple[torch.Tensor, ...]:
        """All that is kept of the texts. Each has a row for each slot."""
        own = self._temperature, self._idle, self.length
        return *own, *self._protection.tensors, *self._texts.tensors

    @property
    def nbytes(self) -> int:
        """Of the state. The key's tables, which all markers share, take about 400 bytes a token besides."""
        return sum(each.nbytes for each in self.tensors)

    def start(
        self,
        slot: int,
        identity: int,
        prompt: np.ndarray,
        temperature: float = 0.0,
        seed: int | None = None,
        source: np.ndarray | None = None,
        horizon: int | None = None,
    ) -> None:
        """Begin a text. If the prompt ends with the first part of an answer, that answer goes on.

        seed: stands for the caller's randomness in a sampled text.
        source: other tokens that the model sees, such as an encoder's input.
        horizon: the most tokens that will be written, unless the config says.
        """
        seed = seed if temperature else None
        opening = opening_of(self.fingerprint, identity, prompt, source, seed, self.salts, self.config.salt)
        self.start_from(slot, opening, temperature, horizon)

    def start_from(self, slot: int, opening: Opening, temperature: float = 0.0, horizon: int | None = None) -> None:
        horizon = self.config.horizon or horizon
        if len(opening.answer):
            horizon = None  # a text that was continued once may be continued again
        self._temperature[slot].fill_(temperature)
        for each in (self._idle, self.length):
            each[slot].fill_(0)
        self._protection.start(slot, opening.prompt, opening.source)
        self._texts.start(slot, opening.payloads, opening.prompt, temperature, horizon)
        if len(opening.answer):
            self.advance(self._slots[slot : slot + 1], to_device(opening.answer[None], self.device))

    def clear(self, slot: int) -> None:
        """Leave this slot's logits as they are, until another text starts in it."""
        self._temperature[slot].fill_(0)
        self._idle[slot].fill_(True)

    def copy(self, source: torch.Tensor, target: torch.Tensor) -> None:
        """Give the slots `target` (n,) the texts of the slots `source` (n,), as a beam search does."""
        for each in self.tensors:
            each[target] = each[source]

    def advance(self, slots: torch.Tensor, tokens: torch.Tensor) -> None:
        """Add committed output (n, w) to the texts in slots (n,), which are distinct. PADDING adds nothing."""
        if tokens.numel():
            tokens = tokens.long()
            thinking = self._protection.advance(slots, tokens)
            self._texts.advance(slots, self._tokens.classes(tokens), thinking)
            self.length.index_add_(0, slots, ((tokens >= 0) > thinking).sum(1))

    def evidence_of(self, slots: torch.Tensor) -> torch.Tensor:
        """(n,): about how many bits the committed text has that the user is shown."""
        return self._texts.evidence(slots)

    @torch.no_grad()
    def mark_next(
        self,
        logits: torch.Tensor,
        slots: torch.Tensor,
        drafts: torch.Tensor | None = None,
        index: torch.Tensor | None = None,
        scaled: bool = False,
    ) -> torch.Tensor | None:
        """Mark the next token's logits (rows, vocabulary) in place, for the texts in slots (n,).

        The logits are those that the loop will draw from, after its penalties, top-k, top-p and min-p.
        drafts: (n, d), tokens that come first but are not committed, with PADDING. A slot may then come twice.
        index: (n,), the rows of the logits. By default, all.
        scaled: whether the logits are already divided by the temperature.
        Returns (n,), the bits that a reader with the model would get from the step, if they are estimated.
        """
        if self.config.off or not len(slots):
            return None
        self._tokens.check_width(logits.shape[1])
        if not isinstance(self._texts, GradedTexts) or self.config.strength is not None:
            hole = torch.full_like(slots[:, None], UNDECIDED)
            block = hole if drafts is None else torch.cat([drafts, hole], dim=1)
            places = torch.arange(1, len(slots) + 1, device=slots.device) * block.shape[1] - 1
            self.mark_block(logits, slots, block, places, index, scaled=scaled)
            return None

        (scores, tokens), column = best(logits, index, CANDIDATES), slots[:, None]
        temperature, plain, classes = self._temperature[column], scores.float(), self._tokens.classes(tokens)
        sampled, first = temperature > 0, plain[:, :1].clamp_min(-1e30)  # a grammar may allow nothing
        gaps = (plain - first) * torch.where(sampled, temperature, 1.0) if scaled else plain - first
        draft = tokens[:, :1] if drafts is None else torch.cat([drafts, tokens[:, :1]], dim=1)
        ruling = self._protection.rule(slots, draft, tokens[:, None].expand(-1, draft.shape[1], -1))
        drafted, thinking = None, ruling.thinking
        if drafts is not None:
            drafted = (self._tokens.classes(drafts), thinking[:, :-1]) if drafts.shape[1] else None
            ruling, thinking = type(ruling)(*(each[:, -1:] for each in ruling)), thinking[:, -1:]
        liftable = self._liftable(gaps, classes, ruling.protected, ruling.fixed[:, 0], thinking | self._idle[column])
        draw = draw_next(self._texts, slots, drafted, thinking, classes, gaps, liftable, temperature)

        # A greedy winner trades logits with the best token, which leaves a beam search's scores as they were.
        winner, drawn = draw.drawn.argmax(1, keepdim=True), draw.drawn.log()
        traded = torch.cat([plain.gather(1, winner), plain[:, 1:]], dim=1).scatter(1, winner, first)
        marked = torch.where(sampled, first + (drawn if scaled else drawn * temperature), traded)
        marked = torch.where(draw.keyed.any(1, keepdim=True), marked, plain).to(logits.dtype)
        if index is None:
            logits.scatter_(1, tokens, marked)
        else:
            logits[index[:, None], tokens] = marked
        if not self._read_back or drafts is not None:
            return None
        return evidence_with_model(draw.warmer, draw.uniforms, draw.keyed & ~thinking, draw.drawn)

    @torch.no_grad()
    def mark_block(
        self,
        logits: torch.Tensor,
        slots: torch.Tensor,
        block: torch.Tensor,
        places: torch.Tensor,
        index: torch.Tensor | None = None,
        threshold: float | None = None,
        greedy: bool = False,
        *,
        scaled: bool = False,
    ) -> torch.Tensor:
        """Bias m positions' logits in place. Returns (m,): which of them are protected, and so were left as they were.

        logits: (rows, vocabulary), of which the rows `index` (m,), or all, are biased.
        block: (n, width), what follows the committed texts in slots (n,): tokens, UNDECIDED and PADDING. A position
            that has a token is not steered: its token is defended against an edit that would cost evidence.
        places: (m,), each position's index in the flattened block, or -1 to leave its logits alone.
        threshold: the least confidence at which the loop commits a token out of turn, if it does.
        greedy: whether the loop is, whatever each text's own temperature.
        scaled: whether the logits are already divided by the temperature.
        """
        if self.config.off or not len(places):
            return torch.zeros_like(places, dtype=torch.bool)
        given = self.block_of(slots, block, places, temperature=0.0 if greedy else None)
        found = self.candidates(logits, given, index, scaled)
        self.add_bias(logits, found, threshold, scaled=scaled)
        return found.protected

    @torch.no_grad()
    def add_bias(
        self,
        logits: torch.Tensor,
        found: Candidates,
        threshold: float | None,
        *,
        scaled: bool = False,
        redrawn: bool = False,
    ) -> None:
        """The second half of `mark_block`. redrawn: whether a keyed redraw follows."""
        block, plain, tokens, liftable = found.block, found.logits, found.tokens, found.liftable
        own, heat = _at_places(block, block.tokens), block.temperature[block.rows, None]
        scale, bias = torch.where(heat > 0, heat, 1.0), self.bias_of(block, found.classes, redrawn)

        biased = plain + bias.rewards(plain, liftable & (own == UNDECIDED), heat.clamp_min(1), scale)
        if threshold is not None and threshold < 1:
            kept = keep_commit_threshold(plain / scale, biased / scale, liftable, threshold) * scale
            biased = torch.where((biased != plain).any(1, keepdim=True), kept, plain)
        worth_keeping = (bias.gain > 0) & ((bias.gain > bias.gain[:, :1]) | (own == tokens[:, :1]))
        biased = torch.where((tokens == own) & worth_keeping, plain[:, :1] + _DEFENCE * scale.clamp_min(1), biased)
        marked, where = biased / scale if scaled else biased, (found.logit_rows[:, None], tokens)
        logits[where] = torch.where(liftable, marked.to(logits.dtype), logits[where])

    def block_of(
        self,
        slots: torch.Tensor,
        tokens: torch.Tensor,
        places: torch.Tensor,
        written: torch.Tensor | None = None,
        temperature: float | None = None,
    ) -> Block:
        """From the arguments of `mark_block`. The places of -1 point at one more column, of padding.

        written: (n, width), which positions are output. By default, all but PADDING.
        temperature: the loop's, in the place of each text's own.
        """
        width, pad = tokens.shape[1], torch.nn.functional.pad
        tokens = pad(tokens.long(), (0, 1), value=PADDING)
        written = tokens != PADDING if written is None else pad(written, (0, 1))
        written = written & ~self._idle[slots, None]
        rows, columns = places.clamp_min(0) // width, torch.where(places < 0, width, places % width)
        own = self._temperature[slots]
        heat = own if temperature is None else torch.full_like(own, temperature)
        return Block(slots, tokens, written, torch.zeros_like(written), heat, rows, columns)

    @torch.no_grad()
    def candidates(
        self, logits: torch.Tensor, block: Block, index: torch.Tensor | None = None, scaled: bool = False
    ) -> Candidates:
        """What the mark may choose from at the block's positions."""
        self._tokens.check_width(logits.shape[1])
        scores, tokens = best(logits, index, CANDIDATES)
        plain, classes, positions = scores.float(), self._tokens.classes(tokens), (block.rows, block.columns)
        if scaled:
            plain = plain * torch.where(block.temperature > 0, block.temperature, 1.0)[block.rows, None]
        # A diffusion loop may write an object's opening brace after the values inside it. The draft has it.
        draft = block.tokens.index_put(positions, tokens[:, 0]).masked_fill(~block.written, PADDING)
        offered = tokens.new_zeros(*draft.shape, tokens.shape[1]).index_put_(positions, tokens)
        ruling = self._protection.rule(block.slots, draft, offered)
        protected, hidden = (_at_places(block, each) for each in (ruling.protected, ruling.thinking | ~block.written))
        liftable = self._liftable(plain - plain[:, :1], classes, protected, ruling.fixed[positions], hidden)
        index = torch.arange(len(tokens), device=tokens.device) if index is None else index
        protected = (protected | ruling.fixed[positions][:, :1]) & self.config.protect | hidden
        return Candidates(
            block._replace(thinking=ruling.thinking), index, tokens, plain, classes, liftable, protected[:, 0]
        )

    def bias_of(self, block: Block, classes: torch.Tensor, redrawn: bool = False) -> GradedBias | ColorBias:
        """What the candidates' classes (m, candidates) would earn at the block's positions."""
        if isinstance(self._texts, GradedTexts):
            return GradedBias(self._texts, block, classes, redrawn)
        return ColorBias(self._texts, block, classes)

    def _liftable(
        self,
        gaps: torch.Tensor,
        classes: torch.Tensor,
        protected: torch.Tensor,
        fixed: torch.Tensor,
        hidden: torch.Tensor,
    ) -> torch.Tensor:
        """(m, candidates). protected and hidden are (m, 1). Nothing is paid for text that the user is not shown."""
        # A line break or end of text that the model wants is never traded for a word, nor a word for one.
        liftable = (gaps >= -min(depth_of(self.config.floor), 1e30)) & (classes >= 0)
        liftable = liftable & ~(protected | hidden | fixed if self.config.protect else hidden)
        return liftable & liftable[:, :1]


def _at_places(block: Block, values: torch.Tensor) -> torch.Tensor:
    """(m, 1), from values (n, width)."""
    return values[block.rows, block.columns][:, None]
