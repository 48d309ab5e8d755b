"""A loop that knows nothing of the watermark, as LLaDA's generate.py does not. Only the model is wrapped.

Install: pip install ".[llada]"
"""

import stand_in
import torch

from dlm_wm import Watermark

tokenizer, model = stand_in.load()


def generate(model, prompt, mask=tokenizer.mask_token_id):
    canvas = torch.cat([prompt, torch.full((1, 128), mask)], dim=1)
    for _ in range(16):
        confidence, tokens = model(canvas).logits[0].softmax(-1).max(-1)
        best = confidence.masked_fill(canvas[0] != mask, -1).topk(8).indices
        canvas[0, best] = tokens[best]
    return tokenizer.decode(canvas[0, prompt.shape[1] :])


wm = Watermark.create(stand_in.NAME)
prompt = tokenizer(stand_in.PROMPT, return_tensors="pt").input_ids[:, :-1]
with wm.wrap(model, identity=0xC0FFEE, temperature=0) as marked:  # the text is read back as the block ends
    text = generate(marked, prompt)
print(text, wm.detect(text).summary, sep="\n")
