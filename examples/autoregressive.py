"""transformers' generate, with GPT-2."""

from transformers import AutoModelForCausalLM, AutoTokenizer

from dlm_wm import Watermark

NAME = "openai-community/gpt2"
tokenizer, model = AutoTokenizer.from_pretrained(NAME), AutoModelForCausalLM.from_pretrained(NAME)
wm = Watermark.create(NAME)

prompt = tokenizer("Doctors in the region have been struggling because", return_tensors="pt")
sampling = {"temperature": 0.9, "top_k": 50}
processor = wm.logits_processor(identity=0xC0FFEE, **sampling)
ids = model.generate(
    **prompt, logits_processor=processor, do_sample=True, min_new_tokens=128, max_new_tokens=128, **sampling
)

text = tokenizer.decode(ids[0, prompt.input_ids.shape[1] :])
print(text, wm.detect(text).summary, sep="\n")
