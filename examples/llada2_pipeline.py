"""diffusers' LLaDA2Pipeline. With no arguments, a stand-in writes marked nonsense.

Install: pip install ".[llada]"

python examples/llada2_pipeline.py inclusionAI/LLaDA2.1-mini --trust-remote-code
"""

import sys

import stand_in
from diffusers import BlockRefinementScheduler, LLaDA2Pipeline
from transformers import AutoModelForCausalLM, AutoTokenizer

from dlm_wm import Watermark

if len(sys.argv) > 1:
    name, trusted = sys.argv[1], "--trust-remote-code" in sys.argv
    tokenizer = AutoTokenizer.from_pretrained(name, trust_remote_code=trusted)
    model = AutoModelForCausalLM.from_pretrained(name, dtype="auto", trust_remote_code=trusted)
else:
    name, (tokenizer, model) = stand_in.NAME, stand_in.load()
pipe = LLaDA2Pipeline(model, BlockRefinementScheduler(), tokenizer)
pipe.set_progress_bar_config(disable=True)

wm = Watermark.create(name)
pipe = wm.wrap(pipe, identity=0xC0FFEE)

text = pipe(stand_in.PROMPT, gen_length=128, num_inference_steps=32 if len(sys.argv) > 1 else 4).texts[0]
print(text, wm.detect(text).summary, sep="\n")
