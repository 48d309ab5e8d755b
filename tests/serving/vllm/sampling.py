"""The arithmetic of the stand-in samplers."""

import math

import torch


def apply_top_k_top_p(logits, top_k, top_p):
    """top_k and top_p are (rows,) or None."""
    if top_k is None and top_p is None:
        return logits
    ordered, order = logits.sort(dim=1, descending=True)
    if top_k is not None:
        ordered = ordered.masked_fill(torch.arange(logits.shape[1], device=logits.device) >= top_k[:, None], -math.inf)
    if top_p is not None:
        shares = ordered.softmax(1)
        ordered = ordered.masked_fill(shares.cumsum(1) - shares >= top_p[:, None] + (top_p[:, None] == 1), -math.inf)
    return logits.scatter_(1, order, ordered)


def apply_min_p(logits, min_p):
    return logits.masked_fill_(logits < logits.amax(1, keepdim=True) + min_p[:, None].log(), -math.inf)


def draw(logits, temperature):
    """From logits that are already divided by the temperature (rows,)."""
    noise = -torch.empty(logits.shape, device="cpu").exponential_().log().to(logits.device)
    return (logits + noise * (temperature[:, None] > 0)).argmax(1)


def verify(drawn, drafts):
    """A request's tokens: its draws up to the first that differs from the draft, as an n-gram draft is judged."""
    agreed = next((i for i, draft in enumerate(drafts) if draft != drawn[i]), len(drafts))
    return drawn[: agreed + 1]


def per_row(all_params, name, neutral, device):
    """(rows,) of one sampling parameter, or None if no row sets it."""
    values = [getattr(each, name) or neutral for each in all_params]
    return torch.tensor(values, device=device) if set(values) != {neutral} else None
