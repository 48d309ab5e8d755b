"""RoBERTa in the place of a diffusion model, so that the examples run without a GPU. It has no watermark in it."""

import torch
from transformers import AutoModelForMaskedLM, AutoTokenizer

NAME = "FacebookAI/roberta-base"
PROMPT = "Doctors in the region have been struggling because"


def load():
    """The tokenizer and the model. RoBERTa was not trained to write, and loops unless it is held to fresh words."""
    tokenizer, model = AutoTokenizer.from_pretrained(NAME), AutoModelForMaskedLM.from_pretrained(NAME)
    pieces = tokenizer.batch_decode([[token] for token in range(len(tokenizer))])
    banned = torch.tensor([not (piece.strip().isalnum() or piece in (".", ",", "'s")) for piece in pieces])

    def restrain(_, arguments, output):
        ids = arguments[0]
        uses = torch.zeros(len(ids), len(pieces)).scatter_add(1, ids, torch.ones(ids.shape)).clamp_max(3)
        logits = (output.logits - 1.5 * uses[:, None]).masked_fill(banned, -torch.inf)
        output.logits = logits.masked_fill(logits < logits.topk(50).values[..., -1:], -torch.inf)

    # It numbers positions its own way.
    model.register_forward_pre_hook(lambda _, args, kwargs: (args, kwargs | {"position_ids": None}), with_kwargs=True)
    model.register_forward_hook(restrain)
    return tokenizer, model.requires_grad_(False)
