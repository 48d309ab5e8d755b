"""Dream's diffusion_generate. With no arguments, a stand-in writes marked nonsense.

Install: pip install ".[dream]"

python examples/dream.py Dream-org/Dream-v0-Instruct-7B --trust-remote-code
"""

import sys

import stand_in
import torch
from transformers import AutoModel, AutoTokenizer

from dlm_wm import Watermark

if len(sys.argv) > 1:
    name, trusted = sys.argv[1], "--trust-remote-code" in sys.argv
    tokenizer = AutoTokenizer.from_pretrained(name, trust_remote_code=trusted)
    model = AutoModel.from_pretrained(name, dtype="auto", trust_remote_code=trusted)
    model = model.to("cuda" if torch.cuda.is_available() else "cpu").eval()
    messages = [{"role": "user", "content": "Describe a walk through an old town."}]
    text = tokenizer.apply_chat_template(messages, add_generation_prompt=True, tokenize=False)
else:
    name, (tokenizer, model), text = stand_in.NAME, stand_in.load(shift=1), stand_in.PROMPT
prompt = tokenizer(text, add_special_tokens=False, return_tensors="pt").input_ids.to(model.device)

wm = Watermark.create(name)
model = wm.wrap(model, identity=0xC0FFEE, shifted=True)  # Dream's own profile says shifted too

settings = {"max_new_tokens": 192, "steps": 192 if len(sys.argv) > 1 else 16, "temperature": 0.0, "alg": "entropy"}
# Without its generation_config, dllm's copy of Dream's code fails under transformers 4.57.
ids = model.diffusion_generate(prompt, model.generation_config, mask_token_id=tokenizer.mask_token_id, **settings)

text = tokenizer.decode(ids[0, prompt.shape[1] :], skip_special_tokens=True)
print(text, wm.detect(text).summary, sep="\n")
