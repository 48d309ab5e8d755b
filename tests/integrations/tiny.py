"""A vocabulary of 600 made-up words, with models to match. Statistical tests need many draws, and these are quick."""

import atexit
import itertools
import shutil
import tempfile
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import torch
import transformers
from tokenizers import Tokenizer, decoders, models, pre_tokenizers

from dlm_wm import Watermark
from dlm_wm.scheme.identity import to_fragments
from dlm_wm.scheme.key import throwaway_secret

SPECIAL = ["<pad>", "</s>", "<mask>", "<unk>", "<|user|>", "<|assistant|>", "<think>", "</think>", "<muse>", "</muse>"]
PAD, EOS, MASK, _, USER, ASSISTANT, THINK, END_THINK, MUSE, END_MUSE = range(len(SPECIAL))
WORDS = [
    "▁" + "".join(parts) for parts in itertools.product("bfgkz", "aeiou", "lmrv", ("ik", "op", "uz", "eb", "yx", "aq"))
]
FIRST, WIDTH = len(SPECIAL), len(SPECIAL) + len(WORDS)
CHAT = torch.tensor([[USER, 20, 21, 22, ASSISTANT]])
SAMPLING = "[sampling]\ntop_k = 0\nrepeat_penalty = 0.0\nwords_only = false\n"


@cache
def folder():
    path = Path(tempfile.mkdtemp())
    atexit.register(shutil.rmtree, path)
    tokenizer = Tokenizer(models.WordLevel({word: i for i, word in enumerate(SPECIAL + WORDS)}, "<unk>"))
    tokenizer.pre_tokenizer, tokenizer.decoder = pre_tokenizers.Metaspace(), decoders.Metaspace()
    tokenizer.add_special_tokens(SPECIAL)
    transformers.PreTrainedTokenizerFast(
        tokenizer_object=tokenizer, pad_token="<pad>", eos_token="</s>"
    ).save_pretrained(path)
    return path


@cache
def key(profile='loop = "causal"\n', **layout):
    (folder() / "own.toml").write_text(profile + SAMPLING)
    return Watermark.create(folder(), profile=folder() / "own.toml", secret=throwaway_secret(0), **layout)


def masked_key(**layout):
    return key("", **layout)


def salt(wm, tokens, identity=1):
    """The one that the text carries."""
    classes, salts = wm.fingerprint.classes(np.asarray(tokens)), range(1 << wm.key.layout.salt_bits)
    classes, scorer = classes[classes >= 0], wm.fingerprint.scorer
    ranks = scorer.pairs(classes[:-1], classes[1:]).ranks(scorer.codewords(to_fragments(wm.key, [identity], salts)))
    return int(ranks.sum(axis=1).argmax())


def table(choices=8, spread=0.7, seed=0):
    """Logits (1024, WIDTH) with a few plausible words at each position."""
    generator = torch.Generator().manual_seed(seed)
    tokens = FIRST + torch.rand(1024, len(WORDS), generator=generator).topk(choices).indices
    return torch.full((1024, WIDTH), -40.0).scatter_(
        1, tokens, torch.randn(1024, choices, generator=generator) * spread
    )


class Denoiser(torch.nn.Module):
    device = torch.device("cpu")

    def __init__(self, logits, shifted=False):
        super().__init__()
        self.logits, self.shifted = logits, shifted

    def forward(self, input_ids, attention_mask=None, position_ids=None):
        logits = self.logits[int(self.shifted) :][: input_ids.shape[1]]
        return SimpleNamespace(logits=logits.repeat(len(input_ids), 1, 1))


class Causal(transformers.GPT2LMHeadModel):
    """Row i of `logits` is for the token at position i."""

    def __init__(self, logits):
        sizes = {"n_embd": 2, "n_layer": 1, "n_head": 1, "vocab_size": WIDTH}
        super().__init__(transformers.GPT2Config(bos_token_id=EOS, eos_token_id=EOS, pad_token_id=PAD, **sizes))
        places = []
        self.transformer.wpe.register_forward_pre_hook(lambda _, inputs: places.append(inputs[0]))
        self.lm_head.forward = lambda hidden: logits[places.pop()[:, -hidden.shape[1] :].expand(hidden.shape[:2]) + 1]
        self.eval()


def encoder_decoder(logits):
    """Row i of `logits` is for the i-th token written, whatever the source."""
    sizes = {"d_model": 2, "d_kv": 2, "d_ff": 2, "num_layers": 1, "num_heads": 1, "vocab_size": WIDTH}
    model = transformers.T5ForConditionalGeneration(transformers.T5Config(decoder_start_token_id=PAD, **sizes)).eval()
    places = []

    def note(_, args, options):
        cache = options.get("past_key_values")
        places.append(0 if cache is None else cache.get_seq_length())

    model.decoder.register_forward_pre_hook(note, with_kwargs=True)
    model.lm_head.forward = lambda hidden: logits[places.pop()].repeat(len(hidden), 1, 1)
    return model


def surprise(log_probs, tokens):
    """How many standard errors the draws' log-probability lies from its expectation. Both end in the positions."""
    chances, finite = log_probs.exp(), log_probs.nan_to_num(neginf=0)
    mean = (chances * finite).sum(-1)
    variance = (chances * finite**2).sum(-1) - mean**2
    drawn = log_probs.expand(len(tokens), -1, -1).gather(2, tokens[..., None])[..., 0]
    return float((drawn - mean).sum() / (len(tokens) * variance.sum()).sqrt())
