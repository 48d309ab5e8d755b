"""Loops of our own that keep the conventions of those that cannot be installed."""

import math
from types import SimpleNamespace

import torch

from tests.synthetic import MASK, Toy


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


def like_llada(model, prompt, length=64, per_step=8, temperature=0.0, guidance=0.0, shifted=False):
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


def by_threshold(model, prompt, length, threshold, block=16):
    """Each step commits a block's surest token, and all above the threshold. Returns the tokens and the steps."""
    canvas, steps = blank(prompt, length), 0
    for first in range(prompt.shape[1], canvas.shape[1], block):
        own = canvas[:, first : first + block]
        while (own == MASK).any():
            tokens, confidence = draw(model(canvas).logits[:, first : first + block], 0)
            confidence = confidence.masked_fill(own != MASK, -1)
            chosen = confidence >= min(threshold, confidence.max())
            own[chosen], steps = tokens[chosen], steps + 1
    return canvas[:, prompt.shape[1] :], steps


class Placed(Toy):
    """A Toy that may be shown part of a text, and told where in one of the ways that cached loops have."""

    def forward(self, input_ids, attention_mask=None, position_ids=None, past_key_values=None, **options):
        replaced, layers = options.get("replace_position"), isinstance(past_key_values, list)
        held = past_key_values[0][0].shape[-2] if layers else len(past_key_values or ())
        start = replaced.nonzero()[0, 1] if isinstance(replaced, torch.Tensor) else held + (replaced or 0)
        places = (start + torch.arange(input_ids.shape[1]) + self.shifted).expand(input_ids.shape)
        logits = torch.full((*input_ids.shape, self.width), -30.0).scatter_(2, self.tokens[places], self.scores[places])
        if options.get("store_kv"):
            past_key_values.length += input_ids.shape[1]
        keys = torch.zeros(len(input_ids), 1, input_ids.shape[1], 1)
        return SimpleNamespace(logits=logits, past_key_values=[(keys, keys)])


class OpaqueCache:
    length = 0

    def __len__(self):
        return self.length


class Cache(OpaqueCache):
    def get_seq_length(self):
        return self.length


def like_sdar(model, prompt, length=96, block=4, temperature=0.0, kind=Cache, per_step=1):
    """The prompt's whole blocks go into the cache. Then the model sees one block, and once more to store it."""
    start, cache = prompt.shape[1], kind()
    canvas = blank(prompt, length + -(start + length) % block)
    positions = torch.arange(canvas.shape[1])[None]

    def call(ids, part, store):
        return model(ids, position_ids=positions[:, part], past_key_values=cache, use_cache=True, store_kv=store).logits

    if stored := start // block * block:
        call(canvas[:, :stored], slice(0, stored), True)
    for part in (slice(first, first + block) for first in range(stored, canvas.shape[1], block)):
        ids = canvas[:, part].clone()
        while (ids == MASK).any():
            ids = unmask(ids, call(ids, part, False), per_step, temperature)
        call(ids, part, True)
        canvas[:, part] = ids
    return canvas[:, start : start + length]


def like_fast_dllm(model, prompt, length=96, block=32, per_step=4, dual=False):
    """A block's first step sees the whole canvas. The others see it from the block on, or with `dual` the block."""
    canvas = blank(prompt, length)
    for first in range(prompt.shape[1], canvas.shape[1], block):
        own = slice(first, first + block)
        output = model(canvas, use_cache=True)
        canvas[:, own] = unmask(canvas[:, own], output.logits[:, own], per_step, 0)
        cached = {"past_key_values": [tuple(part[:, :, :first] for part in layer) for layer in output.past_key_values]}
        if dual:
            replaced = torch.zeros_like(canvas, dtype=torch.bool)
            replaced[:, own] = True
            cached = {"past_key_values": output.past_key_values, "replace_position": replaced}
        while (canvas[:, own] == MASK).any():
            logits = model(canvas[:, own] if dual else canvas[:, first:], use_cache=True, **cached).logits
            canvas[:, own] = unmask(canvas[:, own], logits[:, :block], per_step, 0)
    return canvas[:, prompt.shape[1] :]


def like_fast_dllm_v2(model, prompt, blocks=12, block=8):
    """Shifted. The canvas grows, and the call that stores a block gives the next one's first token."""
    canvas, cache = prompt, Cache()
    for _ in range(blocks):
        canvas = blank(canvas, -canvas.shape[1] % block)
        while (canvas == MASK).any():
            logits = model(input_ids=canvas[:, -block:], past_key_values=cache, use_cache=True).logits
            canvas[:, -block:] = unmask(canvas[:, -block:], logits.roll(1, dims=1), 1, 0)
        logits = model(input_ids=canvas[:, -block:], past_key_values=cache, use_cache=True, store_kv=True).logits
        canvas = torch.cat([canvas, logits[:, -1:].argmax(-1)], dim=1)
    return canvas[:, prompt.shape[1] :]


class Editing(Toy):
    """Its loop is a method that calls `forward`, as LLaDA2.1's is, and rewrites a token when it is sure of another."""

    def generate(self, inputs, temperature=0.0, gen_length=96, block_length=16, editing_threshold=0.0, mask_id=MASK):
        canvas = inputs
        for _ in range(gen_length // block_length):
            canvas = torch.cat([canvas, torch.full((len(canvas), block_length), mask_id)], dim=1)
            for _ in range(block_length // 4 + 1):
                own = canvas[:, -block_length:]
                tokens, confidence = draw(self.forward(canvas).logits[:, -block_length:], temperature)
                masked = own == mask_id
                best = confidence.masked_fill(~masked, -1).topk(4).indices
                chosen = torch.where(
                    masked, masked.new_zeros(masked.shape).scatter(1, best, True), confidence > editing_threshold
                )
                own[chosen] = tokens[chosen]
        return canvas[:, inputs.shape[1] :]


def regrets(model, start, tokens):
    """How many nats below a Toy's best token each of `tokens` (batch, length) lies, from the position `start` on."""
    logits = Toy.forward(model, torch.zeros(1, start + tokens.shape[1], dtype=torch.long)).logits
    logits = logits.roll(int(model.shifted), dims=1)[0, start:]
    return logits.amax(-1) - logits[torch.arange(tokens.shape[1]), tokens]


def assert_within_floor(regret, floor=0.02):
    """The mark has chosen, and more than once come near the floor, but never gone below it."""
    depth = -math.log(floor)
    assert regret.max() <= depth + 1e-4
    assert (regret > depth / 2).sum() > 1
