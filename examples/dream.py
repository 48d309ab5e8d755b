"""Dream's diffusion_generate, which needs transformers 4.57 and runs the code that ships with the model.

python examples/dream.py Dream-org/Dream-v0-Instruct-7B --trust-remote-code
"""

import argparse

import torch
from transformers import AutoModel, AutoTokenizer

from dlm_wm import Watermark

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("model")
parser.add_argument("--trust-remote-code", action="store_true", required=True)
name = parser.parse_args().model
tokenizer = AutoTokenizer.from_pretrained(name, trust_remote_code=True)
model = AutoModel.from_pretrained(name, dtype="auto", trust_remote_code=True)
model = model.to("cuda" if torch.cuda.is_available() else "cpu").eval()
prompt = tokenizer("Why is the sky blue?", return_tensors="pt").input_ids.to(model.device)

wm = Watermark.create(name)
hook = wm.hook(identity=0xC0FFEE, policy="refined", mask_id=model.config.mask_token_id)
marking = hook.dream(steps=64, temperature=0.2)
ids = model.diffusion_generate(prompt, model.generation_config, max_new_tokens=128, alg="entropy", **marking)

text = tokenizer.decode(ids[0, prompt.shape[1] :], skip_special_tokens=True)
print(text, wm.detect(text).summary, sep="\n")
