"""The other models of a comparison: one scores fluency, one swaps words, and some rewrite."""

from functools import cache
from itertools import pairwise
from typing import Any

import torch

from dlm_wm.loading.networks import load_network, load_tokenizer
from dlm_wm.loading.profiles import Profile

SWAPPER = "FacebookAI/roberta-base"
EMBEDDER = "sentence-transformers/all-MiniLM-L6-v2"
_SWAP_WORDS = 100  # at once, to stay inside the swapper's window


@cache
def _load(name: str, loader: str, dtype: str = "auto") -> tuple[Any, Any]:
    profile = Profile(loader=loader)
    return load_network(name, profile, dtype=dtype), load_tokenizer(name, profile)


def load_judge(name: str) -> tuple[Any, Any]:
    return _load(name, "AutoModelForCausalLM", "float32")


def load_rewriter(name: str) -> tuple[Any, Any]:
    return _load(name, "AutoModelForSeq2SeqLM", "float32")


@torch.inference_mode()
def log_perplexity(judge: str, prompt: str, text: str) -> float | None:
    """Nats a token of the text, given the prompt. None for an empty text."""
    network, tokenizer = load_judge(judge)
    window = getattr(network.config, "max_position_embeddings", 1024)
    scored = tokenizer.encode(text, add_special_tokens=False, verbose=False)[: window - 1]
    given = (tokenizer.encode(prompt, verbose=False) or [tokenizer.eos_token_id])[len(scored) - window :]
    if not scored:
        return None
    ids = torch.tensor([given + scored], device=network.device)
    return float(torch.nn.functional.cross_entropy(network(ids).logits[0, len(given) - 1 : -1], ids[0, len(given) :]))


def distinct_bigrams(text: str) -> float | None:
    words = text.lower().split()
    return len(set(pairwise(words))) / (len(words) - 1) if len(words) > 1 else None


@torch.inference_mode()
def alternatives(words: list[str], places: list[int]) -> list[str]:
    """The masked model's likeliest other word for each place."""
    network, tokenizer = _load(SWAPPER, "AutoModelForMaskedLM")
    chosen = []
    for start in range(0, len(words), _SWAP_WORDS):
        part = range(start, min(start + _SWAP_WORDS, len(words)))
        shown = [tokenizer.mask_token if i in places else words[i].replace(tokenizer.mask_token, "mask") for i in part]
        ids = tokenizer(" ".join(shown), return_tensors="pt", truncation=True).input_ids.to(network.device)
        guesses = network(ids).logits[ids == tokenizer.mask_token_id].topk(20).indices.tolist()
        for index, old in enumerate(words[i] for i in part if i in places):
            options = (tokenizer.decode([token]).strip() for row in guesses[index : index + 1] for token in row)
            chosen.append(next((new for new in options if new.isalnum() and new.lower() not in old.lower()), "thing"))
    return chosen


@torch.inference_mode()
def rewrite(rewriter: str, text: str) -> str:
    """Sentence by sentence under an instruction for T5, and as a summary of about the same length for other models."""
    network, tokenizer = load_rewriter(rewriter)
    instructed = network.config.model_type == "t5"
    parts = [f"Paraphrase this sentence: {sentence}." for sentence in text.split(". ")] if instructed else [text]
    batch = tokenizer(parts, return_tensors="pt", padding=True, truncation=True).to(network.device)
    size = batch.input_ids.shape[1]
    lengths = {"max_length": size + 16, "min_length": 0 if instructed else size // 2}
    with torch.random.fork_rng():
        torch.manual_seed(0)
        ids = network.generate(**batch, **lengths, num_beams=1, do_sample=True, top_p=0.95, early_stopping=False)
    return " ".join(tokenizer.batch_decode(ids, skip_special_tokens=True))


@torch.inference_mode()
def meaning_kept(before: str, after: str) -> float:
    """The cosine between the two texts' sentence embeddings."""
    network, tokenizer = _load(EMBEDDER, "AutoModel", "float32")
    batches = (tokenizer(text, return_tensors="pt", truncation=True).to(network.device) for text in (before, after))
    one, other = (network(**batch).last_hidden_state.mean(dim=1) for batch in batches)
    return float(torch.cosine_similarity(one, other))
