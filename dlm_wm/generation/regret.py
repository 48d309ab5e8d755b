"""Regret: the best token's log-probability minus the chosen one's. Logits are (n, vocabulary), and unmarked."""

import torch


def regret_of(logits: torch.Tensor, tokens: torch.Tensor) -> torch.Tensor:
    """(n,), for tokens (n,)."""
    return logits.amax(1) - logits.gather(1, tokens[:, None])[:, 0]


def fair_regret(logits: torch.Tensor, temperature: float, rival: torch.Tensor | None = None) -> torch.Tensor:
    """(n,): the expected regret of an unmarked draw.

    rival: (n,), in a loop that ranks positions by their drawn token: the probability that a token had to beat for its
        position to be chosen.
    """
    if not temperature:
        return logits.new_zeros(len(logits))
    gaps = logits.amax(1, keepdim=True) - logits
    chances = (gaps / -temperature).softmax(1)
    if rival is not None:
        chances = chances * ((chances > rival[:, None]) | (gaps == 0))
    return (chances * gaps.nan_to_num_(posinf=0)).sum(1) / chances.sum(1)
