"""A keyed draw, as a change of logits. It needs no random numbers: the caller's own sampler finishes it.

Tensors are (n, candidates), best first. Weights are probabilities, up to a factor for each row.
"""

import torch

_TINY = 1e-30  # in the place of 0, where it would be divided by
_TRUST = 0.9  # a reader with the model is this sure that a token was drawn as the model says


def tempered(weights: torch.Tensor, warmer: torch.Tensor, among: torch.Tensor) -> torch.Tensor:
    """The candidates `among` share their total weight as `warmer` would. The others keep their own."""
    own, new = (torch.stack([weights, warmer]) * among).sum(2, keepdim=True)
    return torch.where(among, warmer * (own / new), weights)


def keyed_draw(weights: torch.Tensor, uniforms: torch.Tensor, keyed: torch.Tensor) -> torch.Tensor:
    """The weights of the Gumbel-max winner, given the noise of the `keyed` candidates and not of the others.

    A draw is a race that a candidate of weight w ends at the time -ln(u) / w. Only the first of the keyed ones can
    still win, and at time t it does so with probability exp(-R t), where R is the others' weight. Averaged over the
    uniforms each candidate has its old weight, and their total never changes.
    """
    own = weights * keyed
    others = weights - own
    minus_time, winner = (uniforms.log() / own).max(1, keepdim=True)
    rest = others.sum(1, keepdim=True).clamp_min_(_TINY)
    lost = (rest * minus_time).expm1_()  # minus the probability that one of the others wins
    return (others * (lost / -rest)).scatter_reduce_(1, winner, lost + 1, "amax") * weights.sum(1, keepdim=True)


def evidence_with_model(
    weights: torch.Tensor, uniforms: torch.Tensor, keyed: torch.Tensor, drawn: torch.Tensor
) -> torch.Tensor:
    """(n,): the bits that a reader who knew these probabilities would get from the draw, in the mean over `drawn`."""
    total = weights.sum(1, keepdim=True)
    chances = (weights / total).clamp(0.015, 0.9)
    won = (1 - _TRUST + _TRUST * uniforms.pow(1 / chances - 1) / chances).log2()
    return torch.where(keyed, drawn / total * won, 0).sum(1)
