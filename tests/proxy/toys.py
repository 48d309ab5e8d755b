"""Tiny models over made-up words, the texts that they write by keyed draws, and a server for one on loopback."""

import itertools
import json
import tempfile
import threading
from contextlib import contextmanager
from functools import cache
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

import numpy as np
import torch
import transformers
from tokenizers import Tokenizer, models, pre_tokenizers

from dlm_wm import Watermark
from dlm_wm.proxy.causal import STOCK_REQUEST
from dlm_wm.scheme.graded import RANK_BITS
from dlm_wm.scheme.identity import to_fragments
from dlm_wm.scheme.key import throwaway_secret

SPECIAL = ["<s>", "<pad>", "<unk>", "<mask>", "<user>", "<bot>"]
WORDS = ["".join(letters) for letters in itertools.product("bdfgklmnprst", "aeiou", "bdgklmnprt")]
TEMPLATE = "{{ bos_token }}{% for each in messages %}<user> {{ each.content }} {% endfor %}<bot>"
IDENTITY = 0xC0FFEE
_FOLDERS = []


def save_tokenizer(words=WORDS, template=TEMPLATE):
    _FOLDERS.append(folder := tempfile.TemporaryDirectory())
    tokenizer = Tokenizer(models.WordLevel({word: i for i, word in enumerate(SPECIAL + words)}, "<unk>"))
    tokenizer.pre_tokenizer = pre_tokenizers.WhitespaceSplit()
    tokenizer.add_special_tokens(SPECIAL)
    roles = {"bos_token": "<s>", "pad_token": "<pad>", "mask_token": "<mask>", "chat_template": template}
    transformers.PreTrainedTokenizerFast(tokenizer_object=tokenizer, **roles).save_pretrained(folder.name)
    return folder.name


@cache
def writer():
    """A causal chat model with random weights, about as sure of its tokens as a trained one."""
    torch.manual_seed(0)
    sizes = {"vocab_size": len(SPECIAL + WORDS), "n_embd": 16, "n_layer": 1, "n_head": 1, "n_positions": 512}
    config = transformers.GPT2Config(**sizes, bos_token_id=0, eos_token_id=0, initializer_range=0.3)
    config.tie_word_embeddings = False
    network, folder = transformers.GPT2LMHeadModel(config).eval().requires_grad_(False), save_tokenizer()
    network.lm_head.weight *= 5
    network.lm_head.weight[: len(SPECIAL)] = 0
    network.save_pretrained(folder)
    return SimpleNamespace(network=network, folder=folder)


@cache
def toy_key(seed=0, **layout):
    return Watermark.create(writer().folder, secret=throwaway_secret(seed), **{"key_format": 3} | layout)


def uniforms(wm, context, successor, identity=IDENTITY):
    codewords = wm.fingerprint.scorer.codewords(to_fragments(wm.key, [identity]))
    return (wm.fingerprint.scorer.pairs(context, successor).ranks(codewords)[0] + 0.5) / 2**RANK_BITS


@cache
def answer(wm, length, prompt=STOCK_REQUEST, temperature=0.7, seed=0):
    """The writer's text. Each token is a keyed draw, unless `wm` is None or the pair is already written."""
    fingerprint, rng = toy_key().fingerprint, np.random.default_rng(seed)
    classes, seen, ids = fingerprint.classes(np.arange(len(SPECIAL + WORDS))), set(), []
    new, past = fingerprint.vocabulary.encode(f"<s><user> {prompt} <bot>"), None
    while len(ids) < length:
        output = writer().network(torch.tensor([new]), past_key_values=past, use_cache=True)
        logits, tokens = (each.numpy() for each in output.logits[0, -1].topk(32))
        noise = rng.random(32)
        if wm is not None and len(ids) > 16:
            size = wm.key.layout.context
            context = ids[-1] if size == 1 else fingerprint.join(ids[-2], ids[-1])
            keyed = uniforms(wm, np.full(32, context), classes[tokens].clip(len(SPECIAL)))
            noise = np.where([(*ids[-size:], token) in seen for token in tokens], noise, keyed)
        ids.append(int(tokens[np.argmax(logits / temperature - np.log(-np.log(noise)))]))
        seen |= {tuple(ids[-2:]), tuple(ids[-3:])}
        new, past = ids[-1:], output.past_key_values
    return fingerprint.vocabulary.decode(ids)


class _Handler(BaseHTTPRequestHandler):
    """/v1/models, and /v1/completions with echo, as vLLM answers them."""

    def do_GET(self):
        self._send({"data": self.server.models}, None)

    def do_POST(self):
        body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        tokenizer, prompt = self.server.tokenizer, body["prompt"]
        ids = [0, *tokenizer.encode(prompt).ids] if isinstance(prompt, str) else prompt
        if len(ids) > self.server.context:
            message = f"This model's maximum context length is {self.server.context} tokens."
            return self._send({"error": {"message": message}}, body, 400)
        logprobs = writer().network(torch.tensor([ids])).logits[0].log_softmax(-1)
        ids, best = [*ids, int(logprobs[-1].argmax())], logprobs.topk(body["logprobs"]).indices.tolist()
        name = "token_id:{}".format if self.server.by_id else lambda token: " " + tokenizer.id_to_token(token)
        rows = list(zip(logprobs.tolist(), ids[1:], best, strict=True))
        found = {
            "tokens": [name(token) for token in ids],
            "token_logprobs": [None, *(row[token] for row, token, _ in rows)],
            "top_logprobs": [None, *({name(each): row[each] for each in (token, *top)} for row, token, top in rows)],
        }
        self._send({"choices": [{"logprobs": found}]}, body)

    def _send(self, reply, body, status=200):
        self.server.requests.append(SimpleNamespace(path=self.path, headers=dict(self.headers), body=body))
        status, reply = self.server.spoil(status, reply)
        data = reply if isinstance(reply, bytes) else json.dumps(reply).encode()
        self.send_response(status)
        self.send_header("Content-Length", str(len(data) + self.server.missing_bytes))
        self.end_headers()
        self.wfile.write(data)

    def log_message(self, *_):
        pass


@contextmanager
def mock_server():
    """A test changes its attributes. `spoil` takes a status and a reply, and gives those to send."""
    with ThreadingHTTPServer(("127.0.0.1", 0), _Handler) as server:
        server.handle_error = lambda *_: None  # a client that timed out has gone
        server.url, server.requests = f"http://127.0.0.1:{server.server_port}/v1", []
        server.tokenizer = Tokenizer.from_file(f"{writer().folder}/tokenizer.json")
        server.models, server.context, server.by_id, server.missing_bytes = [{"id": "toy"}], 512, True, 0
        server.spoil = lambda status, reply: (status, reply)
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()
