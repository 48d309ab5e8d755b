"""transformers' generate, with a small GPT-2.

Install: pip install .
"""

from transformers import AutoModelForCausalLM, AutoTokenizer

from dlm_wm import Watermark

NAME = "distilbert/distilgpt2"
tokenizer, model = AutoTokenizer.from_pretrained(NAME), AutoModelForCausalLM.from_pretrained(NAME)
wm = Watermark.create(NAME)
model = wm.wrap(model, identity=0xC0FFEE)

prompt = tokenizer("Doctors in the region have been struggling because", return_tensors="pt")
ids = model.generate(**prompt, do_sample=True, repetition_penalty=1.2, min_new_tokens=160, max_new_tokens=160)

text = tokenizer.decode(ids[0, prompt.input_ids.shape[1] :])
print(text, wm.detect(text).summary, sep="\n")
