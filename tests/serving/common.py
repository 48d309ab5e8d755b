"""Stand-in logits, the requests that every engine is given, and what is checked of the answers."""

import importlib.abc
import importlib.machinery
import itertools
import math
import os
import sys
import tempfile
from functools import cache
from unittest.mock import MagicMock

import numpy as np
import torch
from tokenizers import Tokenizer, models, pre_tokenizers

from dlm_wm import Watermark
from dlm_wm.scheme.key import throwaway_secret

ENGINE = os.environ.get("TEST_ENGINE")  # scripts/test-engines sets it; otherwise our own stand-ins take the part
WIDTH, MASK = 2048, 3
_SPECIAL = ["<delete>", "<split>", "<unk>", "<mask>"]
LENGTH, FLOOR = 120, 0.2
EXTRAS = (
    {"dlm_wm_identity": "0xC0FFEE"},
    {"dlm_wm_mark": False},
    None,
    {"dlm_wm_user": "ada"},
)
OFF = ({"dlm_wm_mark": False},) * len(EXTRAS)


@cache
def _folder():
    return tempfile.TemporaryDirectory()


@cache
def small_key(bits=32, key_format=3):
    """For a vocabulary of made-up words, whose narrow logits keep these tests quick."""
    words = ["".join(letters) for letters in itertools.product("bdfgklmnprst", "aeiou", "bdfgklmnprst", "aeiou")]
    tokenizer = Tokenizer(models.WordLevel(dict(zip(_SPECIAL + words, range(WIDTH), strict=False)), "<unk>"))
    tokenizer.pre_tokenizer = pre_tokenizers.WhitespaceSplit()
    tokenizer.add_special_tokens(_SPECIAL)
    tokenizer.save(f"{_folder().name}/tokenizer.json")
    return Watermark.create(_folder().name, bits, colors=8, key_format=key_format, secret=throwaway_secret(0))


@cache
def _tables():
    generator, pool = torch.Generator().manual_seed(0), torch.arange(len(_SPECIAL), WIDTH)
    shape = (len(EXTRAS), 256, 32)
    scores = torch.rand(shape, generator=generator) * 6  # a third lie below the floor
    scores[:, ::7, 0] += 15  # positions that pass any threshold
    offsets = torch.randint(len(pool), (*shape[:2], 1), generator=generator)
    return pool[(offsets + 17 * torch.arange(shape[2])) % len(pool)], scores


def logits_at(jobs, positions):
    """A few dozen plausible words, whatever the canvas holds. So a loop that edits would undo every marked token."""
    tokens, scores = (
        table[torch.as_tensor(jobs, device="cpu").long(), torch.as_tensor(positions, device="cpu").long()]
        for table in _tables()
    )
    return torch.full((len(tokens), WIDTH), -30.0, device="cpu").scatter_(1, tokens, scores)


def prompt_of(job):
    return _tables()[0][job, : 5 + 6 * job, 1].tolist()


def regrets(job, output):
    positions = len(prompt_of(job)) + np.arange(len(output))
    logits = logits_at([job] * len(output), positions)
    return logits.amax(1) - logits[range(len(output)), output]


def ranks(job, output):
    """Each token's place among the model's choices, from 0."""
    logits = logits_at([job] * len(output), len(prompt_of(job)) + np.arange(len(output)))
    return (logits > logits[range(len(output)), output][:, None]).sum(1).tolist()


def check_identities(outputs):
    """The answers to EXTRAS, under the default identity 7."""
    wm = small_key()
    found = [wm.detect(wm.fingerprint.vocabulary.decode(output)) for output in outputs]
    assert [each.identities for each in found] == [[0xC0FFEE], [], [7], [wm.identity_of("ada")]]
    assert not found[1].watermarked
    assert regrets(1, outputs[1]).max() == 0


def check_floor(outputs):
    """The answers to EXTRAS at a strength that would lift any token: they reach FLOOR, and do not pass it."""
    worst = max(regrets(job, output).max() for job, output in enumerate(outputs))
    assert -math.log(1.5 * FLOOR) < worst <= -math.log(FLOOR) + 1e-4, worst


def do_without(*packages):
    """The engines import packages for images and GPUs that no sampler uses. Mocks stand for those that are absent."""
    from transformers.utils import is_torchvision_available

    is_torchvision_available()  # it remembers the true answer

    class Absent(importlib.abc.MetaPathFinder, importlib.abc.Loader):
        def find_spec(self, name, path, target=None):
            absent = name.partition(".")[0] in packages
            return importlib.machinery.ModuleSpec(name, self, is_package=True) if absent else None

        def exec_module(self, module):
            def attribute(name):
                if name.startswith("__"):
                    raise AttributeError(name)
                return MagicMock()

            module.__getattr__ = attribute

    sys.meta_path.append(Absent())
