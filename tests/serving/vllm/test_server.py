"""A real `vllm serve` and the openai client. scripts/test-engines runs these, which take about ten core-minutes."""

import json
import os
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from tests.serving.common import ENGINE
from tests.serving.vllm.server import SMOLLM2, essay, folder_of, launched, metrics_of, serving
from tests.synthetic import GPT2, key

pytestmark = pytest.mark.skipif(ENGINE != "server", reason="needs vLLM")
SPECULATION = "--speculative-config", '{"method": "ngram_gpu", "num_speculative_tokens": 2, "prompt_lookup_max": 1}'
DRAFT_MODEL = {"method": "draft_model", "model": SMOLLM2, "num_speculative_tokens": 2}
SCHEMA = {
    "type": "object",
    "properties": {"city": {"type": "string", "maxLength": 20}, "about": {"type": "string", "maxLength": 120}},
    "required": ["city", "about"],
    "additionalProperties": False,
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("server")
    key(model=SMOLLM2).save(folder / "key.json")
    return folder


@pytest.fixture(scope="class")
def server(folder):
    # The cache holds fewer tokens than 16 answers need, so that requests are preempted.
    settings = {"KEY": folder / "key.json", "IDENTITY": 7, "ALLOW": "identity"}
    with serving(SMOLLM2, folder / "log", settings, "--block-size", "128", "--num-gpu-blocks-override", "56") as server:
        yield server
    assert key(model=SMOLLM2).key.secret.hex()[:16] not in server.log.read_text()


def ask(server, messages, fields=None, *, stream=False, extra=None, **options):
    """The texts of the answer's choices."""
    body = (extra or {}) | ({"vllm_xargs": fields} if fields else {})
    options = {"model": "model", "messages": messages, "temperature": 0, "stream": stream, "extra_body": body} | options
    answer = server.client.chat.completions.create(**options)
    if stream:
        return ["".join(chunk.choices[0].delta.content or "" for chunk in answer)]
    return [choice.message.content for choice in answer.choices]


def detect(folder, texts):
    """The identities that the command line reads from each text."""
    paths = [folder / f"answer-{index:02}.txt" for index in range(len(texts))]
    for path, text in zip(paths, texts, strict=True):
        path.write_text(text)
    command = [Path(sys.executable).with_name("dlm-wm"), "detect", "--key", folder / "key.json", "--json", *paths]
    rows = [json.loads(line) for line in subprocess.run(command, capture_output=True, text=True).stdout.splitlines()]
    print("\np-values:", *(f"{row['p_value']:.0e}" for row in rows))
    return [{int(span["identity"], 16) for span in row["spans"] if span["identity"]} for row in rows]


class TestChat:
    def test_sixteen_requests_at_once_each_carry_their_own_identity(self, server, folder):
        identities = [0xC0FFEE00 + index for index in range(16)]

        def answer(index):
            fields = {"dlm_wm_identity": hex(identities[index])}
            return ask(server, essay(index), fields, stream=index % 2 == 1, max_tokens=500)[0]

        with ThreadPoolExecutor(16) as pool:
            texts = list(pool.map(answer, range(16)))
        print("\ntokens:", *(len(key(model=SMOLLM2).fingerprint.vocabulary.encode(text)) for text in texts))
        assert detect(folder, texts) == [{identity} for identity in identities]
        metrics = metrics_of(server)
        assert metrics["vllm:num_preemptions_total"] > 0
        assert metrics["dlm_wm_evidence_bits_count"] >= metrics["dlm_wm_answers_total marked"] >= 12
        assert metrics["dlm_wm_answers_total unchecked"] == 0

    def test_each_of_several_choices_carries_the_default_identity(self, server, folder):
        texts = ask(server, essay(0), n=2, temperature=0.8, seed=0, max_tokens=350, extra={"min_tokens": 350})
        assert texts[0] != texts[1]
        assert detect(folder, texts) == [{7}, {7}]

    def test_a_seed_repeats_an_answer_and_a_second_try_differs(self, server):
        options = {"temperature": 0.8, "top_p": 0.9, "max_tokens": 24}
        first, again, *tries = (ask(server, essay(3), seed=seed, **options) for seed in (1, 1, None, None))
        assert first == again
        assert tries[0] != tries[1]

    def test_structured_output_is_valid(self, server):
        import jsonschema

        form = {"type": "json_schema", "json_schema": {"name": "city", "schema": SCHEMA}}
        question = [{"role": "user", "content": "Describe a city in JSON."}]
        jsonschema.validate(json.loads(ask(server, question, response_format=form, max_tokens=150)[0]), SCHEMA)

    @pytest.mark.parametrize(
        ("fields", "extra", "cause"),
        [
            ({"dlm_wm_identity": "ada"}, {}, "dlm_wm_identity"),
            ({"dlm_wm_identity": 1 << 40}, {}, "41 bits"),
            ({"dlm_wm_mark": False}, {}, "turn the mark off"),
            (None, {"use_beam_search": True}, "beam search"),
        ],
    )
    def test_a_bad_request_fails_alone(self, server, fields, extra, cause):
        import openai

        with ThreadPoolExecutor(1) as pool:
            beside = pool.submit(ask, server, essay(1), max_tokens=4)
            with pytest.raises(openai.BadRequestError, match=cause):
                ask(server, essay(2), fields, extra=extra, max_tokens=4)
            assert beside.result()[0]

    def test_an_answer_without_room_for_the_mark_is_reported(self, server):
        fields = {"prompt": "1, 2, 3, 4, 5, 6, 7, 8, 9, 10,", "temperature": 0, "max_tokens": 200}
        answer = server.client.completions.create(model="model", **fields)
        assert answer.choices[0].text.startswith(" 11, 12, 13, 14, 15, 16,")
        ask(server, essay(0), max_tokens=4)  # while the report is written
        assert metrics_of(server)["dlm_wm_answers_total too_weak"] >= 1
        assert re.search(f"{answer.id}.* carries no readable mark", server.log.read_text())


def test_the_second_runner_marks_under_speculation(folder, tmp_path, monkeypatch):
    """Its kernels are interpreted, which is slow, so the model is a small one with random weights."""
    import torch
    from transformers import AutoConfig, AutoModelForCausalLM, AutoTokenizer

    torch.manual_seed(0)
    sizes = {"hidden_size": 64, "intermediate_size": 64, "num_attention_heads": 1, "num_key_value_heads": 1}
    config = AutoConfig.from_pretrained(folder_of(SMOLLM2), num_hidden_layers=1, tie_word_embeddings=False, **sizes)
    AutoModelForCausalLM.from_config(config).save_pretrained(tmp_path)
    AutoTokenizer.from_pretrained(folder_of(SMOLLM2)).save_pretrained(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).with_name("interpreted")), prepend=os.pathsep)
    settings = {"KEY": folder / "key.json", "IDENTITY": 7, "ALLOW": "identity,opt-out", "PROTECT": "false", "PACE": 2}
    with serving(str(tmp_path), tmp_path / "log", settings, "--max-num-seqs", "2", *SPECULATION) as server:

        def answer(fields):
            body = {"vllm_xargs": fields, "ignore_eos": True, "return_token_ids": True}
            options = {"prompt": "Once", "temperature": 0, "max_tokens": 64, "extra_body": body}
            return server.client.completions.create(model="model", **options).choices[0].token_ids

        with ThreadPoolExecutor(3) as pool:
            outputs = list(pool.map(answer, [{"dlm_wm_identity": 42}, {"dlm_wm_mark": False}, None]))
        metrics = metrics_of(server)
    assert metrics["vllm:spec_decode_num_draft_tokens_total"] > 0
    assert metrics["dlm_wm_answers_total marked"] >= 1
    assert "Using V2 Model Runner" in server.log.read_text()
    assert [key(model=SMOLLM2).detect(output).identities for output in outputs] == [[42], [], [7]]


@pytest.mark.parametrize(
    ("model", "flags", "cause"),
    [
        (SMOLLM2, ["--speculative-config", json.dumps(DRAFT_MODEL)], "speculative decoding by 'draft_model'"),
        (GPT2, [], "tokenizer does not match"),
    ],
)
def test_it_does_not_start_where_it_cannot_mark(tmp_path, model, flags, cause):
    flags = [flag.replace(SMOLLM2, folder_of(SMOLLM2)) for flag in flags]
    key(model=model).save(tmp_path / "key.json")
    with launched(SMOLLM2, tmp_path / "log", {"KEY": tmp_path / "key.json", "IDENTITY": 7}, *flags) as server:
        assert server.process.wait(600)
    assert re.search(f"WatermarkError: .*{cause}", server.log.read_text())
