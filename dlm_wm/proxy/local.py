"""A causal language model in this process, as a proxy."""

from collections.abc import Iterator

import torch

from dlm_wm.detect.text.predictions import TOP_TOKENS, Chat, Predictions, ProxyError
from dlm_wm.inference.prompts import encode_prompt
from dlm_wm.loading.networks import Model
from dlm_wm.proxy import progress
from dlm_wm.proxy.causal import STOCK_REQUEST, CausalProxy, Chunk
from dlm_wm.proxy.templates import template_errors
from dlm_wm.scheme.vocabulary import Vocabulary

_LOGITS_AT_ONCE = 1 << 26  # 256 MB in float32. One chunk is read even if it has more.
OUT_OF_MEMORY = "The proxy ran out of memory. Use a smaller model, another --device, or a served model by its URL."


class LocalProxy(CausalProxy):
    """Runs the chunks through a loaded model, in padded batches."""

    def __init__(self, model: Model, vocabulary: Vocabulary) -> None:
        self._model, self.vocabulary, self.context_length = model, vocabulary, model.window

    def opening(self, prompt: str | Chat | None) -> list[int]:
        return opening_of(self._model, prompt) or [self.start_token()]

    def start_token(self) -> int:
        tokenizer = self._model.tokenizer
        return next(each for each in (tokenizer.bos_token_id, tokenizer.eos_token_id, 0) if each is not None)

    def run(self, chunks: list[Chunk]) -> list[Predictions | ProxyError]:
        results: dict[int, Predictions | ProxyError] = {}
        for batch in _batches(chunks, _LOGITS_AT_ONCE // self.vocabulary.size):
            progress.report(len(results) / len(chunks))
            try:
                results |= dict(zip(batch, self._forward([chunks[index] for index in batch]), strict=True))
            except torch.OutOfMemoryError:
                results |= dict.fromkeys(batch, ProxyError(OUT_OF_MEMORY))
        return [results[index] for index in range(len(chunks))]

    @torch.inference_mode()
    def _forward(self, chunks: list[Chunk]) -> list[Predictions]:
        """The padding is on the right, where a causal model cannot see it, so there is no attention mask."""
        network, width = self._model.network, max(len(chunk.ids) for chunk in chunks)
        ids = torch.tensor([chunk.ids + [0] * (width - len(chunk.ids)) for chunk in chunks], device=network.device)
        # A tokenizer can have added tokens for which the model has no embedding.
        ids = ids.clamp_max(network.get_input_embeddings().weight.shape[0] - 1)
        logits = network(ids[:, :-1], use_cache=False).logits
        return [
            predictions_of(logits[row, given - 1 : len(own) - 1], ids[row, given : len(own)])
            for row, (own, given) in enumerate(chunks)
        ]


def opening_of(model: Model, prompt: str | Chat | None, mask_id: int | None = None) -> list[int]:
    """The prompt's token ids, as generation makes them. With none, a chat model gets the stock request."""
    sampling = model.profile.sampling
    if prompt is None:
        prompt = STOCK_REQUEST if is_chat(model) else ""
    with template_errors():
        return encode_prompt(model.tokenizer, prompt, sampling.chat, mask_id, sampling.chat_options)


def is_chat(model: Model) -> bool:
    return bool(model.profile.sampling.chat and getattr(model.tokenizer, "chat_template", None))


def predictions_of(logits: torch.Tensor, written: torch.Tensor) -> Predictions:
    """logits: (n, vocabulary). written: (n,), the text's own tokens."""
    logprobs = logits.float().log_softmax(-1)
    best = logprobs.topk(TOP_TOKENS)
    own = logprobs.gather(1, written.to(logits.device)[:, None])[:, 0]
    return Predictions(own.cpu().numpy(), best.indices.cpu().numpy(), best.values.cpu().numpy())


def _batches(chunks: list[Chunk], most_tokens: int) -> Iterator[list[int]]:
    """The chunks' indices, grouped by length so that little is padding."""
    batch: list[int] = []
    for index in sorted(range(len(chunks)), key=lambda index: len(chunks[index].ids)):
        if batch and (len(batch) + 1) * len(chunks[index].ids) > most_tokens:
            yield batch
            batch = []
        batch.append(index)
    if batch:
        yield batch
