"""A loop that commits every token above a confidence threshold must not commit more, or fewer, because of the mark."""

import torch

_CLEARANCE = 0.98  # of the threshold, against rounding in the loop's own softmax


def keep_commit_threshold(
    plain: torch.Tensor, biased: torch.Tensor, movable: torch.Tensor, threshold: float
) -> torch.Tensor:
    """Biased logits (n, candidates) with the same winner, which is over the threshold just where the best one was.

    Above the threshold the confidence is exactly the model's, so this also holds for every higher one. Candidates come
    best first, and only the `movable` ones change. The rest of the vocabulary is not needed: in the one case the
    candidates' total stays the same, and in the other it only lowers the winner's share further.
    """
    winner = torch.zeros_like(movable).scatter_(1, biased.argmax(1, keepdim=True), True)
    others = movable & ~winner

    def total(logits: torch.Tensor, among: torch.Tensor) -> torch.Tensor:
        return logits.masked_fill(~among, -torch.inf).logsumexp(1, keepdim=True)

    # The winner takes the best token's place, and the other movable ones share what they had besides.
    shared = biased + total(plain[:, 1:], movable[:, 1:]) - total(biased, others)
    sure = torch.where(winner, plain[:, :1], torch.where(others & shared.isfinite(), shared, plain))

    # What the bias adds to the confidence is squeezed, not cut off, so that a scheduler can still rank by it.
    before, after = plain.softmax(1)[:, :1], biased.softmax(1).amax(1, keepdim=True)
    least = before.clamp_min(0.5)
    room = (threshold * _CLEARANCE - least).clamp_min(1e-4)
    share = least + room * torch.tanh((after - least) / room.clamp_min(1 - threshold))
    unsure = torch.where(winner & (after > least), total(biased, ~winner) + torch.logit(share), biased)
    return torch.where(before >= threshold, sure, unsure)
