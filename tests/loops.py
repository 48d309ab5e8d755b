"""Loops of our own that keep the conventions of those that cannot be installed."""

import torch

from tests.synthetic import MASK


def draw(logits, temperature):
    probabilities = (logits.float() / (temperature or 1)).softmax(-1)
    if temperature:
        tokens = torch.searchsorted(probabilities.cumsum(-1), torch.rand(*logits.shape[:-1], 1) * 0.9999)
    else:
        tokens = probabilities.argmax(-1, keepdim=True)
    return tokens[..., 0], probabilities.gather(-1, tokens)[..., 0]


def blank(prompt, length):
    return torch.cat([prompt, torch.full((len(prompt), length), MASK)], dim=1)


def unmask(canvas, logits, count, temperature):
    """The canvas with each row's `count` most confident masks filled."""
    masked = canvas == MASK
    tokens, confidence = canvas.clone(), torch.full(canvas.shape, -1.0)
    tokens[masked], confidence[masked] = draw(logits[masked], temperature)
    chosen = confidence.topk(count).indices
    return canvas.scatter(1, chosen, tokens.gather(1, chosen))


def like_llada(model, prompt, length=48, per_step=4, temperature=0.0, guidance=0.0, shifted=False):
    """No hooks and a fixed number of steps. Guidance doubles the batch and masks the prompt in the second half."""
    canvas = blank(prompt, length).to(model.device)
    for _ in range(length // per_step):
        bare = canvas.masked_fill(torch.arange(canvas.shape[1]) < prompt.shape[1], MASK)
        output = model(torch.cat([canvas, bare]) if guidance else canvas, attention_mask=None)
        logits = getattr(output, "logits", output)
        if shifted:
            logits = logits.roll(1, dims=1)
        if guidance:
            prompted, unprompted = logits.chunk(2)
            logits = prompted + guidance * (prompted - unprompted)
        canvas = unmask(canvas, logits, per_step, temperature)
    return canvas[:, prompt.shape[1] :]


def like_dream(model, prompt, length, steps, temperature=0.0, top_k=None, top_p=None, **hooks):
    """Two hooks, and the batch's mean number of masks is unmasked in every row, even over text."""
    on_logits = hooks.get("generation_logits_hook_func", lambda step, x, logits: logits)
    on_tokens = hooks.get("generation_tokens_hook_func", lambda step, x, logits: x)
    canvas = on_tokens(None, blank(prompt, length), None)
    for step in range(steps):
        masked = canvas == MASK
        logits = on_logits(step, canvas, model(canvas).logits.roll(1, dims=1))
        tokens, confidence = torch.full_like(canvas, MASK), torch.full(canvas.shape, -1.0)
        tokens[masked], confidence[masked] = draw(logits[masked], temperature)
        chosen = confidence.topk(int(masked.sum() / len(canvas) / (steps - step))).indices
        canvas.scatter_(1, chosen, tokens.gather(1, chosen))
        canvas = on_tokens(step, canvas, logits)
    return canvas


def with_hook(model, hook, prompt, length=48, per_step=4, temperature=1.0):
    """The loop of the README. Returns the text's tokens and the number of steps."""
    canvas, steps = blank(prompt, length), 0
    while (canvas == MASK).any():
        logits = hook.bias(canvas, model(canvas).logits)
        canvas = hook.commit(canvas, unmask(canvas, logits, per_step, temperature))
        steps += 1
    return canvas[:, prompt.shape[1] :], steps
