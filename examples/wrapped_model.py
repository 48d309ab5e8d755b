"""A loop that knows nothing of the watermark, as LLaDA's generate.py does not. Only the model is wrapped."""

import torch
from transformers import AutoModelForMaskedLM, AutoTokenizer

from dlm_wm import Watermark

NAME = "FacebookAI/roberta-base"
tokenizer, model = AutoTokenizer.from_pretrained(NAME), AutoModelForMaskedLM.from_pretrained(NAME)


@torch.no_grad()
def generate(model, prompt, mask=tokenizer.mask_token_id):
    canvas = prompt
    for step in range(112):
        if step % 8 == 0:
            canvas = torch.cat([canvas, torch.full((1, 8), mask)], dim=1)
        logits = model(canvas).logits
        logits[..., canvas[0]] -= 3  # RoBERTa is no diffusion model, and would repeat itself
        logits[..., tokenizer.all_special_ids] = -torch.inf
        confidence, tokens = logits.softmax(-1).max(-1)
        best = confidence.masked_fill(canvas != mask, -1).argmax()
        canvas[0, best] = tokens[0, best]
    return tokenizer.decode(canvas[0, prompt.shape[1] :])


wm = Watermark.create(NAME)
prompt = tokenizer("Doctors in the region have been struggling because", return_tensors="pt").input_ids[:, :-1]
text = generate(wm.wrap(model, identity=0xC0FFEE, strength=3), prompt)
print(text, wm.detect(text).summary, sep="\n")
