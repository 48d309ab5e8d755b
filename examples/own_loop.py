"""A masked-diffusion loop of your own, with a commit policy. The watermark is the three lines that say `hook`."""

import stand_in
import torch

from dlm_wm import Watermark

tokenizer, model = stand_in.load()
mask, wm = tokenizer.mask_token_id, Watermark.create(stand_in.NAME)
hook = wm.hook(identity=0xC0FFEE, policy="basic")

canvas = tokenizer(stand_in.PROMPT, return_tensors="pt").input_ids[:, :-1]
start = canvas.shape[1]
for _ in range(16):
    canvas = torch.cat([canvas, torch.full((1, 8), mask)], dim=1)
    while (canvas == mask).any():
        probabilities = hook.bias(canvas, model(canvas).logits)[0, -8:].softmax(-1)
        tokens = probabilities.multinomial(1)
        best = probabilities.gather(1, tokens)[:, 0].masked_fill(canvas[0, -8:] != mask, -1).argmax()
        proposed = canvas.clone()
        proposed[0, best - 8] = tokens[best]
        canvas = hook.commit(canvas, proposed)

text = tokenizer.decode(canvas[0, start:])
print(text, wm.detect(text).summary, f"Refusals: {hook.refusals[0]}", sep="\n")
