"""Wide identities from real models: 64 bits in 256 tokens of RoBERTa, and 128 bits in 640 tokens of GPT-2."""

import argparse
import random
from pathlib import Path

from dlm_wm.cli.terminal import say
from dlm_wm.compare.inputs import openings
from dlm_wm.files.lists import read_prompts
from tests.synthetic import GPT2, ROBERTA, key

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--news", type=Path, required=True)
    prompts, rng = openings(read_prompts(parser.parse_args().news)[:10]), random.Random(0)
    for model, bits, length in ((GPT2, 128, 640), (ROBERTA, 64, 256)):
        identities = [rng.getrandbits(bits) for _ in prompts]
        results = key(model=model, bits=bits).generate(prompts, identities, length=length, seed=0, batch_size=10)
        read = [f"{len(each.tokens)}{'' if each.verified else ' (not read)'}" for each in results]
        say(f"{model}, {bits} bits: {sum(each.verified for each in results)} of 10. Tokens: {', '.join(read)}")
