"""A keyed draw, as a change of logits. It needs no random numbers: the caller's own sampler finishes it.

Tensors are (n, candidates), best first, and log-probabilities need not be normalized.
"""

import torch

_NO_WINNER = -60.0  # stands for the best score of a position that has no keyed candidate
_TRUST = 0.9  # a reader with the model is this sure that a token was drawn as the model says


def tempered(log_probs: torch.Tensor, warmer: torch.Tensor, among: torch.Tensor) -> torch.Tensor:
    """The candidates `among` share their total probability as `warmer` would. The others keep their own."""
    total = torch.where(among, log_probs, -torch.inf).logsumexp(1, keepdim=True)
    return torch.where(among, torch.where(among, warmer, -torch.inf).log_softmax(1) + total, log_probs)


def keyed_draw(log_probs: torch.Tensor, uniforms: torch.Tensor, keyed: torch.Tensor) -> torch.Tensor:
    """Log-probabilities of the Gumbel-max winner, given the noise of the `keyed` candidates and not of the others.

    Only the best keyed candidate can still win. With score M, it beats others of total probability R with probability
    exp(-R / e^M). Averaged over the uniforms, each candidate has its old probability, and their total never changes.
    """
    top, winner = torch.where(keyed, log_probs - (-uniforms.log()).log(), _NO_WINNER).max(1, keepdim=True)
    others = torch.where(keyed, -torch.inf, log_probs)
    odds = (others.logsumexp(1, keepdim=True) - top).exp().clamp_min(1e-30)
    others = others + ((-(-odds).expm1() / odds).log() - top)
    drawn = others.scatter_reduce(1, winner, -odds, "amax")
    return drawn + log_probs.logsumexp(1, keepdim=True)


def evidence_with_model(
    log_probs: torch.Tensor, uniforms: torch.Tensor, keyed: torch.Tensor, drawn: torch.Tensor
) -> torch.Tensor:
    """(n,): the bits that a reader who knew these probabilities would get from the draw, in the mean over `drawn`."""
    chances = log_probs.softmax(1).clamp(0.015, 0.9)
    won = (1 - _TRUST + _TRUST * uniforms.pow(1 / chances - 1) / chances).log2()
    return torch.where(keyed, drawn.softmax(1) * won, 0).sum(1)
