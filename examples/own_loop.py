"""A masked-diffusion loop of your own, with a commit policy. The watermark is the three lines that say `hook`.

Install: pip install .
"""

import stand_in
import torch

from dlm_wm import Watermark

tokenizer, model = stand_in.load()
mask, wm = tokenizer.mask_token_id, Watermark.create(stand_in.NAME)
hook = wm.hook(identity=0xC0FFEE, policy="basic", temperature=0)

prompt = tokenizer(stand_in.PROMPT, return_tensors="pt").input_ids[:, :-1]
canvas = torch.cat([prompt, torch.full((1, 128), mask)], dim=1)
while (masks := canvas == mask).any():
    confidence, tokens = hook.bias(canvas, model(canvas).logits).softmax(-1).max(-1)
    best = confidence.masked_fill(~masks, -1).topk(min(8, masks.sum())).indices
    canvas = hook.commit(canvas, canvas.scatter(1, best, tokens.gather(1, best)))

text = tokenizer.decode(canvas[0, prompt.shape[1] :])
print(text, wm.detect(text).summary, f"Refusals: {hook.refusals[0]}", sep="\n")
