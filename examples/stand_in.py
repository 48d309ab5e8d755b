"""A model that needs no weights, so that the examples run at once on any machine. It has no watermark in it."""

import re
from types import SimpleNamespace

import torch
from transformers import AutoTokenizer

NAME = "FacebookAI/roberta-base"  # for its tokenizer
PROMPT = "Doctors in the region have been struggling because"


class Babbler(torch.nn.Module):
    """At each position it finds 60 random words plausible, so it writes nonsense. `shift` is 1 for Dream's kind."""

    generation_config = None

    def __init__(self, tokenizer, shift=0):
        super().__init__()
        pieces = enumerate(tokenizer.convert_ids_to_tokens(list(range(20000))))
        # In lower case, since the mark leaves names alone.
        words = torch.tensor([token for token, piece in pieces if re.fullmatch("Ġ[a-z]+", piece)])
        self.words, self.scores = words[torch.randint(len(words), (512, 60))], torch.randn(512, 60)
        self.width, self.shift, self.mask = len(tokenizer), shift, tokenizer.mask_token_id
        self.anchor, self.device = torch.nn.Parameter(torch.zeros(1)), torch.device("cpu")

    def forward(self, input_ids, attention_mask=None, position_ids=None):
        places = torch.arange(input_ids.shape[1]) if position_ids is None else position_ids
        places = places.expand(input_ids.shape) + self.shift
        logits = torch.full((*input_ids.shape, self.width), -30.0)
        return SimpleNamespace(logits=logits.scatter_(2, self.words[places], self.scores[places]))

    def diffusion_generate(self, inputs, generation_config, max_new_tokens, steps, **_):
        canvas = torch.cat([inputs, torch.full((1, max_new_tokens), self.mask)], dim=1)
        for _ in range(steps):
            confidence, tokens = self(canvas).logits[0].roll(self.shift, 0).softmax(-1).max(-1)
            best = confidence.masked_fill(canvas[0] != self.mask, -1).topk(max_new_tokens // steps).indices
            canvas[0, best] = tokens[best]
        return canvas


def load(shift=0):
    tokenizer = AutoTokenizer.from_pretrained(NAME)
    return tokenizer, Babbler(tokenizer, shift)


def load_gemma():
    """DiffusionGemma's own class, two layers deep, with a Babbler's words in the place of its output head."""
    from transformers import DiffusionGemmaConfig, DiffusionGemmaForBlockDiffusion

    tokenizer, babbler = load()
    tokenizer.chat_template = "{{ messages[0].content }}"
    sizes = {"hidden_size": 16, "intermediate_size": 16, "num_hidden_layers": 2, "num_attention_heads": 1}
    sizes |= {"num_key_value_heads": 1, "head_dim": 16}
    text = sizes | {"vocab_size": len(tokenizer), "num_experts": 2, "top_k_experts": 1, "moe_intermediate_size": 16}
    vision = sizes | {"model_type": "gemma4_vision"}
    model = DiffusionGemmaForBlockDiffusion(DiffusionGemmaConfig(text_config=text, vision_config=vision)).eval()
    model.lm_head.forward = lambda hidden: babbler(hidden[..., 0]).logits
    return tokenizer, model
