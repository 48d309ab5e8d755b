"""diffusers' LLaDA2Pipeline. Give a model, such as inclusionAI/LLaDA2.1-mini, or RoBERTa stands in for one."""

import sys

from diffusers import BlockRefinementScheduler, LLaDA2Pipeline
from transformers import AutoModelForCausalLM, AutoModelForMaskedLM, AutoTokenizer

from dlm_wm import Watermark

if len(sys.argv) > 1:
    name, trusted = sys.argv[1], "--trust-remote-code" in sys.argv
    model = AutoModelForCausalLM.from_pretrained(name, dtype="auto", trust_remote_code=trusted)
else:
    name, trusted = "FacebookAI/roberta-base", False
    model = AutoModelForMaskedLM.from_pretrained(name)
    model.lm_head.bias.data[:4] = -100  # its special tokens; it would end the text at once
    model.register_forward_pre_hook(lambda _, args, kwargs: (args, kwargs | {"position_ids": None}), with_kwargs=True)
tokenizer = AutoTokenizer.from_pretrained(name, trust_remote_code=trusted)
pipe = LLaDA2Pipeline(model, BlockRefinementScheduler(), tokenizer)
pipe.set_progress_bar_config(disable=True)

wm = Watermark.create(name)
pipe = wm.wrap(pipe, identity=0xC0FFEE)

text = pipe(
    "Doctors in the region have been struggling because", gen_length=128, block_length=8, temperature=1.0, top_k=50
).texts[0]
print(text, wm.detect(text).summary, sep="\n")
