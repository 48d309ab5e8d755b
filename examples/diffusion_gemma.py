"""DiffusionGemma, through its own generate. With no arguments, a tiny one with random weights writes marked nonsense.

Install: pip install ".[gemma]"

python examples/diffusion_gemma.py google/diffusiongemma-26B-A4B-it
"""

import sys

import stand_in
from transformers import AutoTokenizer, DiffusionGemmaForBlockDiffusion

from dlm_wm import Watermark

if len(sys.argv) > 1:
    name, steps = sys.argv[1], 48
    tokenizer, model = AutoTokenizer.from_pretrained(name), DiffusionGemmaForBlockDiffusion.from_pretrained(name)
else:
    name, steps, (tokenizer, model) = stand_in.NAME, 2, stand_in.load_gemma()

wm = Watermark.create(name)
model = wm.wrap(model, identity=0xC0FFEE)

messages = [{"role": "user", "content": "Describe a walk through an old town."}]
prompt = tokenizer.apply_chat_template(messages, add_generation_prompt=True, return_tensors="pt").input_ids
ids = model.generate(prompt, max_new_tokens=256, max_denoising_steps=steps).sequences

text = tokenizer.decode(ids[0, prompt.shape[1] :], skip_special_tokens=True)
print(text, wm.detect(text).summary, sep="\n")
