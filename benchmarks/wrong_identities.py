"""How often a named identity is wrong, on a synthetic denoiser's texts, edited and cut to the edge of detection."""

import warnings
from collections import Counter

import numpy as np
import torch

from dlm_wm.cli.terminal import say
from dlm_wm.compare.edits import Editor
from tests.synthetic import HUMAN, Toy, key, words

KEYS, TEXTS, EDITS = 25, 16, 25


def main() -> None:
    warnings.simplefilter("ignore")
    rng, outcomes = np.random.default_rng(0), Counter[str]()
    editor = Editor(HUMAN.split(), lambda *_: [], rng)
    for seed in range(KEYS):
        wm, model = key(seed), Toy()
        # As in real text, a few words are very common, and so a wrong identity can match several pairs at one stroke.
        model.tokens = torch.as_tensor(words(key())[(rng.zipf(1.15, model.tokens.shape) - 1) % 5000])
        identities = rng.integers(2**32, size=TEXTS).tolist()
        options = {"model": model, "tokens_per_step": 4, "repeat_penalty": 0, "seed": seed * TEXTS}
        for result in wm.generate(["This"] * TEXTS, identities, **options):
            for _ in range(EDITS):
                edit = rng.choice([editor.deletion, editor.insertion, editor.substitution])
                edited = editor.truncation(edit(result.text.split(), rng.uniform(0, 0.35)), rng.uniform(0, 0.6))
                found = wm.detect(" ".join(edited))
                wrong = set(found.identities) - {result.identity}
                outcomes["wrong" if wrong else "right" if found.identities else "uncertain" if found else "missed"] += 1
    say(
        f"{outcomes.total():,} texts: "
        + ", ".join(f"{outcomes[n]:,} {n}" for n in ("right", "wrong", "uncertain", "missed"))
    )


if __name__ == "__main__":
    main()
