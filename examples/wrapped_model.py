"""A loop that knows nothing of the watermark, as LLaDA's generate.py does not. Only the model is wrapped."""

import stand_in
import torch

from dlm_wm import Watermark

tokenizer, model = stand_in.load()


def generate(model, prompt, mask=tokenizer.mask_token_id):
    canvas = prompt
    for step in range(128):
        if step % 8 == 0:
            canvas = torch.cat([canvas, torch.full((1, 8), mask)], dim=1)
        probabilities = model(canvas).logits[0, -8:].softmax(-1)
        tokens = probabilities.multinomial(1)
        best = probabilities.gather(1, tokens)[:, 0].masked_fill(canvas[0, -8:] != mask, -1).argmax()
        canvas[0, best - 8] = tokens[best]
    return tokenizer.decode(canvas[0, prompt.shape[1] :])


wm = Watermark.create(stand_in.NAME)
prompt = tokenizer(stand_in.PROMPT, return_tensors="pt").input_ids[:, :-1]
text = generate(wm.wrap(model, identity=0xC0FFEE), prompt)
print(text, wm.detect(text).summary, sep="\n")
