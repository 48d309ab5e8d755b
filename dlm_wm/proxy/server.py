"""A causal language model behind an OpenAI-compatible server, as a proxy. It needs neither torch nor transformers."""

import math
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from dlm_wm.detect.text.predictions import NO_TOKEN, TOP_TOKENS, Chat, Predictions, ProxyError
from dlm_wm.loading.profiles import Sampling
from dlm_wm.proxy import progress
from dlm_wm.proxy.causal import CausalProxy, Chunk
from dlm_wm.proxy.client import Client, ServerDown
from dlm_wm.proxy.spellings import ids_by_spelling, spellings
from dlm_wm.proxy.templates import PromptEncoder
from dlm_wm.scheme.vocabulary import Vocabulary

_REQUESTS_AT_ONCE = 8  # the server batches them
_BY_ID = "token_id:"  # how vLLM writes a token when it is asked for ids
# Tokenizers differ in how they cut and number these.
_PROBE = "The lighthouse keeper's 1,234 uncharacteristically quiet neighbours rewrote printf(x) yesterday."
_PROBED_IDS = 16


class ServerProxy(CausalProxy):
    """Sends each chunk as a prompt to be echoed with its log-probabilities. The server never sees the key.

    A watermark plugin changes only what a server generates, so it leaves a prompt's log-probabilities as they are.
    """

    def __init__(self, client: Client, vocabulary: Vocabulary, sampling: Sampling, key_model: str) -> None:
        self._client, self.vocabulary, self._prompts = client, vocabulary, PromptEncoder(vocabulary, sampling)
        self._model = client.model or self._choose_model(key_model)
        self._check_tokenizer()

    def opening(self, prompt: str | Chat | None) -> list[int]:
        return self._prompts.encode(prompt) or [self.start_token()]

    def start_token(self) -> int:
        return self._prompts.start_token

    def run(self, chunks: list[Chunk]) -> list[Predictions | ProxyError]:
        down: list[ServerDown] = []

        def read(chunk: Chunk) -> Predictions | ProxyError:
            try:
                return down[0] if down else self._read_chunk(chunk)
            except ProxyError as error:
                down.extend([error] if isinstance(error, ServerDown) else [])
                return error

        results: list[Predictions | ProxyError] = []
        pool = ThreadPoolExecutor(_REQUESTS_AT_ONCE)
        try:
            for result in pool.map(read, chunks):
                results.append(result)
                progress.report(len(results) / len(chunks))
        finally:
            pool.shutdown(wait=False, cancel_futures=True)  # so that Ctrl-C need not wait for the rest
        return results

    def _choose_model(self, key_model: str) -> str:
        """The only one that the server lists, or else the key's own. An adapter names its base model as its parent."""
        reply = self._client.request("/models")
        try:
            listed = {str(each["id"]): each.get("root") for each in reply["data"] if not each.get("parent")}
        except (KeyError, TypeError):
            raise self._client.error("lists no models. Add the model's name to the URL, after a #.") from None
        matching = [name for name, root in listed.items() if key_model in (name, root)]
        aliases = len(listed) == 1 or (len(set(map(str, listed.values()))) == 1 and all(listed.values()))
        if matching or aliases:
            return (matching or list(listed))[0]
        names = ", ".join(repr(name[:80]) for name in list(listed)[:8]) or "no model"
        raise self._client.error(f"serves {names}. Add the name of the one to use to the URL, after a #.")

    def _check_tokenizer(self) -> None:
        """Ids mean other text under another tokenizer, and the server would read that without complaint."""
        ids, (tokens, _, _) = self.vocabulary.encode(_PROBE), self._echo(_PROBE)
        if not any(self._are(tokens[start : start + len(ids)], ids) for start in range(len(tokens))):
            raise self._other_tokenizer() if len(tokens) > len(_PROBE.split()) else self._short_reply()
        spread = np.linspace(0, self.vocabulary.size, _PROBED_IDS + 2)[1:-1].astype(int).tolist()
        self._read_chunk(Chunk([self.start_token(), *spread], 1))

    def _read_chunk(self, chunk: Chunk) -> Predictions:
        tokens, own, best = (part[: len(chunk.ids)] for part in self._echo(chunk.ids))
        if min(len(tokens), len(own), len(best)) < len(chunk.ids):
            raise self._short_reply()
        if not self._are(tokens, chunk.ids):
            raise self._other_tokenizer()
        count = len(chunk.ids) - chunk.given
        found = Predictions(
            np.zeros(count), np.full((count, TOP_TOKENS), NO_TOKEN), np.full((count, TOP_TOKENS), -np.inf)
        )
        for row, (logprob, alternatives) in enumerate(zip(own[chunk.given :], best[chunk.given :], strict=True)):
            if not (isinstance(alternatives, dict) and alternatives):
                raise self._short_reply()
            if not all(map(_is_logprob, [logprob, *alternatives.values()])):
                raise self._short_reply()
            ranked = sorted(alternatives, key=alternatives.__getitem__, reverse=True)[:TOP_TOKENS]
            found.written[row] = logprob
            found.tokens[row, : len(ranked)] = [self._id_of(token) for token in ranked]
            found.logprobs[row, : len(ranked)] = [alternatives[token] for token in ranked]
        return found

    def _echo(self, prompt: str | list[int]) -> tuple[list[Any], list[Any], list[Any]]:
        """For each token: itself, its log-probability and the likeliest ones. One generated token may follow."""
        body = {"model": self._model, "prompt": prompt, "echo": True, "logprobs": TOP_TOKENS, "max_tokens": 1}
        reply = self._client.request("/completions", body | {"temperature": 1.0, "return_tokens_as_token_ids": True})
        match reply:
            case {"choices": [{"logprobs": {"tokens": [*ids], "token_logprobs": [*own], "top_logprobs": [*best]}}]}:
                return ids, own, best
        raise self._short_reply()

    def _are(self, tokens: Sequence[object], ids: list[int]) -> bool:
        """Whether the server's tokens are these. Servers that send text differ on blanks and parts of characters."""

        def same(token: str, id_: int) -> bool:
            if token.startswith(_BY_ID):
                return token == f"{_BY_ID}{id_}"
            text, entry = spellings(self.vocabulary)[id_], self.vocabulary.tokenizer.id_to_token(id_)
            unclear = "\ufffd" in text or id_ in self.vocabulary.special
            return unclear or token == entry or token.strip() == text.strip()

        return len(tokens) == len(ids) and all(map(same, map(str, tokens), ids))

    def _id_of(self, token: str) -> int:
        if digits := token.startswith(_BY_ID) and token.removeprefix(_BY_ID):
            known = digits.isdecimal() and len(digits) < 10 and int(digits) < self.vocabulary.size
            return int(digits) if known else NO_TOKEN
        return ids_by_spelling(self.vocabulary).get(token, NO_TOKEN)

    def _other_tokenizer(self) -> ProxyError:
        return self._client.error(
            f"serves a model whose tokenizer is not the key's ({self.vocabulary.name}). Serve the key's model or one "
            "of its family. A model that is loaded by its name, not by URL, may have any tokenizer."
        )

    def _short_reply(self) -> ProxyError:
        return self._client.error(
            "did not return a log-probability for every token of the text. It must support echo with logprobs on "
            "/completions, as vLLM does, and must not truncate prompts."
        )


def _is_logprob(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and -math.inf <= value <= 1e-3
