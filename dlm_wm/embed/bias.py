"""From the logits of masked positions to biased logits."""

from dataclasses import dataclass

import numpy as np
import torch
from einops import rearrange

from dlm_wm.embed.constraints import Constraints, Demands, at, token_table
from dlm_wm.embed.coupling import Side, couple, couple_chain
from dlm_wm.embed.policies import State
from dlm_wm.errors import WatermarkError
from dlm_wm.scheme.fingerprint import Fingerprint

_FLOOR = 1e-9  # keeps logits finite: guidance subtracts them from each other
_CPU_CHUNK = 1 << 20  # logits handled at once, so that the passes over them stay in cache
_CANDIDATES = 48  # tokens hashed at each position with context 2


@dataclass(frozen=True)
class Targets:
    """The n masked positions to bias, in row-major order, and the canvas around them."""

    rows: np.ndarray
    columns: np.ndarray
    constraints: Constraints
    written: np.ndarray  # (batch, length): the positions that belong to the output
    strengths: np.ndarray  # (batch, fragments)
    penalties: np.ndarray  # (batch,): for repeating a pair

    def of(self, values: np.ndarray) -> np.ndarray:
        return values[self.rows, self.columns]


class Bias:
    """Sums each position's probabilities by (color, demand), couples the sums, and looks each token's bias up."""

    def __init__(self, fingerprint: Fingerprint, demands: list[Demands]) -> None:
        self.fingerprint, self.demands, self.colors = fingerprint, demands, fingerprint.layout.colors
        self._cells: dict[tuple[Demands, int, torch.device], torch.Tensor] = {}

    def __call__(self, logits: torch.Tensor, index: torch.Tensor, targets: Targets, temperature: float) -> None:
        """Bias the rows `index` of logits (rows, vocabulary) in place. They are not yet divided by the temperature."""
        temperature = temperature or 1.0  # greedy loops take the argmax of the coupling at temperature 1
        owners, tokens = (torch.as_tensor(each, device=logits.device) for each in self._repeats(targets))
        chunks = self._chunks(logits, targets.rows)

        penalties = torch.as_tensor(targets.penalties[targets.rows], dtype=torch.float32, device=logits.device)

        def set_repeats(values: torch.Tensor, part: slice, to: torch.Tensor) -> torch.Tensor:
            inside = (owners >= part.start) & (owners < part.stop)
            values[owners[inside] - part.start, tokens[inside]] = to[owners[inside]]
            return values

        sums = torch.zeros(len(index), self.colors**2 + 1, device=logits.device)
        for part, cells in chunks:
            scaled = logits.index_select(0, index[part]).float()
            probabilities = (scaled if temperature == 1 else scaled.div_(temperature)).softmax(-1)
            sums[part].scatter_add_(1, cells.expand_as(scaled), set_repeats(probabilities, part, penalties * 0))

        tables = rearrange(sums[:, :-1].nan_to_num(0), "n (color demand) -> n color demand", color=self.colors)
        factors = self.weigh(tables, *self._sides(targets, logits.device))
        shifts = torch.nn.functional.pad(factors.flatten(1).clamp_min(_FLOOR).log() * temperature, (0, 1))
        for part, cells in chunks:
            by_token = set_repeats(shifts[part].index_select(1, cells), part, -penalties)
            logits.index_add_(0, index[part], by_token.to(logits.dtype))
        if self.fingerprint.layout.context == 2:
            self._couple_contexts([logits[row] for row in index.tolist()], targets, temperature)

    def weigh(self, tables: torch.Tensor, left: Side, right: Side) -> torch.Tensor:
        return couple_chain(tables, left, right)

    def _chunks(self, logits: torch.Tensor, rows: np.ndarray) -> list[tuple[slice, torch.Tensor]]:
        """Runs of positions that share an identity, each with its tokens' cells."""
        width = logits.shape[-1]
        size = max(2, _CPU_CHUNK // width) if logits.device.type == "cpu" else len(rows)
        chunks = []
        for row, first, count in zip(*np.unique(rows, return_index=True, return_counts=True), strict=True):
            cells = self._cells_of(self.demands[row], width, logits.device)
            for start in range(first, first + count, size):
                stop = int(min(start + size, first + count))
                chunks.append((slice(start, stop), cells))
        return chunks

    def _cells_of(self, demands: Demands, width: int, device: torch.device) -> torch.Tensor:
        if (demands, width, device) not in self._cells:
            vocabulary = self.fingerprint.vocabulary
            if width <= token_table(self.fingerprint).real[-1]:
                raise WatermarkError(
                    f"The logits cover {width} tokens, but the key's tokenizer ({vocabulary.name}) has "
                    f"{vocabulary.size}: they do not match. Make a key for this model."
                )
            cells = np.full(width, self.colors**2)  # ids beyond the tokenizer are dummy tokens
            cells[: vocabulary.size] = demands.cells[:width]
            self._cells[demands, width, device] = torch.as_tensor(cells, device=device)
        return self._cells[demands, width, device]

    def _sides(self, targets: Targets, device: torch.device) -> tuple[Side, Side]:
        canvas = targets.constraints
        chained = self.fingerprint.layout.context == 1
        index = np.full_like(canvas.classes, -1)
        if chained:
            index[targets.rows, targets.columns] = np.arange(len(targets.rows))

        def side(known: np.ndarray, neighbor: np.ndarray, strength: np.ndarray) -> Side:
            return Side(
                torch.as_tensor(known[:, None] == np.arange(self.colors), dtype=torch.float32, device=device),
                torch.as_tensor(targets.of(at(index, neighbor, -1)), device=device),
                torch.as_tensor(strength[:, None], dtype=torch.float32, device=device),
            )

        # Only a known predecessor tells which fragment a pair will speak for.
        fragment, average = targets.of(canvas.fragment), targets.strengths.mean(axis=1)[targets.rows]
        left_strength = np.where(fragment >= 0, targets.strengths[targets.rows, fragment], average)
        next_color = targets.of(at(canvas.color, canvas.following if chained else index, -1))
        return (
            side(targets.of(canvas.demand), canvas.previous, left_strength),
            side(next_color, canvas.following, average),
        )

    def _repeats(self, targets: Targets) -> tuple[np.ndarray, np.ndarray]:
        """The (position, token)s that would repeat a pair of the output: a reward would add loops, not evidence."""
        canvas = targets.constraints
        next_class = at(canvas.classes, canvas.following, -1)
        owners, classes = [], []
        for row in np.unique(targets.rows):
            closed = targets.written[row] & (canvas.left[row] != State.OPEN)
            first, second = canvas.context[row, closed], canvas.classes[row, closed]
            positions = np.flatnonzero(targets.rows == row)
            sides = [(canvas.context, first, second)]
            if self.fingerprint.layout.context == 1:
                sides.append((next_class, second, first))
            for neighbors, shared, repeated in sides:
                position, pair = np.nonzero(neighbors[row, targets.columns[positions], None] == shared)
                owners.append(positions[position])
                classes.append(repeated[pair])
        return token_table(self.fingerprint).members(np.concatenate(owners), np.concatenate(classes))

    def _couple_contexts(self, rows: list[torch.Tensor], targets: Targets, temperature: float) -> None:
        """With context 2, bias the likeliest tokens in place by the two pairs whose context they would be part of."""
        canvas, join = targets.constraints, self.fingerprint.join
        after = at(canvas.following, canvas.following, -1)
        before, following = (targets.of(at(canvas.classes, side, -1)) for side in (canvas.previous, canvas.following))
        for partner, successor, leads in ((before, canvas.following, False), (following, after, True)):
            wanted = targets.of(at(canvas.color, successor, -1))
            for position in np.flatnonzero((partner >= 0) & (wanted >= 0)):
                row, logits = targets.rows[position], rows[position]
                scores, tokens = logits.topk(min(_CANDIDATES, logits.shape[-1]))
                classes = self.fingerprint.classes(tokens.cpu().numpy())
                real = torch.as_tensor(classes >= 0, device=logits.device)
                scores, tokens, classes = scores[real].float(), tokens[real], classes[classes >= 0]
                contexts = join(classes, partner[position]) if leads else join(partner[position], classes)
                demand = torch.as_tensor(self.demands[row](contexts)[0], device=logits.device)
                mass = scores.new_zeros(self.colors).index_add_(0, demand, (scores / temperature).softmax(0))
                goal = torch.eye(self.colors, device=logits.device)[wanted[position]]
                factor = couple(mass.nan_to_num(0), goal, scores.new_tensor(targets.strengths[row].mean()))
                shifted = scores + factor.clamp_min(_FLOOR).log()[demand] * temperature
                logits[tokens] = shifted.to(logits.dtype)
