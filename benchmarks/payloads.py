"""Wide identities from real models: 64 bits in 256 tokens of RoBERTa, and 128 bits in 640 tokens of GPT-2."""

import argparse
import random
from pathlib import Path

import torch

from dlm_wm.cli.terminal import say
from dlm_wm.compare.inputs import openings
from dlm_wm.compare.judges import load_judge
from dlm_wm.files.lists import read_prompts
from tests.synthetic import GPT2, key


def on_gpt2(prompts: list[str], identities: list[int]) -> list[bool]:
    """Through transformers' `generate`, whose `min_new_tokens` keeps GPT-2 from ending a text early."""
    wm, (network, tokenizer) = key(model=GPT2, bits=128), load_judge(GPT2)
    tokenizer.pad_token, tokenizer.padding_side = tokenizer.eos_token, "left"
    options = {"min_new_tokens": 640, "max_new_tokens": 640, "top_k": 50, "pad_token_id": tokenizer.eos_token_id}
    batch = tokenizer(prompts, return_tensors="pt", padding=True)
    torch.manual_seed(0)
    texts = tokenizer.batch_decode(wm.wrap(network, identities).generate(**batch, do_sample=True, **options)[:, -640:])
    return [wm.verify(text, identity) for text, identity in zip(texts, identities, strict=True)]


def on_roberta(prompts: list[str], identities: list[int]) -> list[bool]:
    return [each.verified for each in key(bits=64).generate(prompts, identities, length=256, seed=0, batch_size=10)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--news", type=Path, required=True)
    prompts, rng = openings(read_prompts(parser.parse_args().news)[:10]), random.Random(0)
    for name, bits, run in (("GPT-2", 128, on_gpt2), ("RoBERTa", 64, on_roberta)):
        say(f"{name}, {bits} bits: {sum(run(prompts, [rng.getrandbits(bits) for _ in prompts]))} of 10 read back")
