"""The hook in a loop of the user's own."""

import pytest
import torch

from tests.loops import with_hook
from tests.synthetic import Toy


@pytest.mark.filterwarnings("ignore:The identity cannot be read back")
def test_the_hook_writes_what_our_sampler_writes(wm):
    """At eight tokens a step, neighbors are drawn blind to each other, and have to be mended."""
    model, options = Toy(), {"horizon": 128, "threshold": 1.0, "temperature": 0}
    sampling = {"length": 32, "block_length": 32, "tokens_per_step": 8, "top_k": 0, "repeat_penalty": 0}
    ours = wm.generate("This", 7, "none", model=model, **options, **sampling)
    tokens, _ = with_hook(model, wm.hook(7, **options), torch.tensor([[0, 713]]), 32, per_step=8, temperature=0)
    assert tokens[0].tolist() == ours.tokens
