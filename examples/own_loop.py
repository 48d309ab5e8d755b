"""A masked-diffusion loop of your own, with a commit policy. The watermark is the three lines that say `hook`."""

import torch
from transformers import AutoModelForMaskedLM, AutoTokenizer

from dlm_wm import Watermark

NAME = "FacebookAI/roberta-base"
tokenizer, model = AutoTokenizer.from_pretrained(NAME), AutoModelForMaskedLM.from_pretrained(NAME)
mask, wm = tokenizer.mask_token_id, Watermark.create(NAME)
hook = wm.hook(identity=0xC0FFEE, policy="refined", strength=2)

canvas = tokenizer("Doctors in the region have been struggling because", return_tensors="pt").input_ids[:, :-1]
start = canvas.shape[1]
for _ in range(12):
    canvas = torch.cat([canvas, torch.full((1, 8), mask)], dim=1)
    while (canvas == mask).any():
        with torch.no_grad():
            logits = model(canvas).logits
        logits[..., canvas[0]] -= 3  # RoBERTa is no diffusion model, and would repeat itself
        logits[..., tokenizer.all_special_ids] = -torch.inf
        logits = hook.bias(canvas, logits)
        confidence, tokens = logits.softmax(-1).max(-1)
        best = confidence.masked_fill(canvas != mask, -1).argmax(-1, keepdim=True)
        canvas = hook.commit(canvas, canvas.scatter(1, best, tokens.gather(1, best)))

text = tokenizer.decode(canvas[0, start:])
print(text, wm.detect(text).summary, f"Revocations: {hook.revocations[0]}", sep="\n")
