import json
import re
import shutil
from html.parser import HTMLParser
from importlib.metadata import version

import pytest
import torch
from transformers import AutoTokenizer, GPT2Config, GPT2LMHeadModel

from dlm_wm import Watermark
from tests.synthetic import CHAT, GPT2, ROBERTA, Toy, human_words, key, marked_text, words

PROMPT = "Police said the driver, who has not been named, was"


@pytest.fixture(autouse=True)
def in_folder(tmp_path, monkeypatch, wm):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "marked.txt").write_text(marked_text(wm, wm.identity_of("Ada"), 120))
    (tmp_path / "human.txt").write_text(human_words(200))


@pytest.mark.slow
def test_demo(cli):
    run = cli("demo")
    assert run.code == 0, run.out
    assert run.out.count("=> Watermarked: identity 0xc0ffee") == 3
    assert run.out.count("=> Not found") == 1
    regret, fair = map(float, re.findall(r"(?:regret is|have had) (\d\.\d+)", run.out))
    assert 0.1 < fair < 0.6
    assert 0.5 * fair < regret < 2.5 * fair


def test_demo_on_stand_in_models(cli, monkeypatch):
    torch.manual_seed(0)
    sizes = {"n_embd": 8, "n_layer": 1, "n_head": 1, "vocab_size": 49152, "initializer_range": 1.0, "eos_token_id": 2}
    chat, only_words = GPT2LMHeadModel(GPT2Config(**sizes)).eval(), torch.full((49152,), -30.0)
    only_words[words(key(model=CHAT))] = 0
    chat.lm_head.register_forward_hook(lambda _, __, logits: logits + only_words)
    models, generate = [Toy(), chat], Watermark.generate
    monkeypatch.setattr(Watermark, "generate", lambda *given, **more: generate(*given, model=models.pop(0), **more))
    run = cli("demo")
    assert run.code == 0, run.out
    assert run.out.count("=> Watermarked: identity 0xc0ffee") == 3
    assert run.out.count("=> Not found") == 1
    assert "Its regret is" in run.out


def test_keygen_generate_detect(cli, tmp_path):
    assert cli("keygen", "--model", GPT2, "--bits", 24, "-o", "new.json").code == 0
    (tmp_path / "prompts.jsonl").write_text(json.dumps({"text": PROMPT}) + "\n\n" + json.dumps({"text": "Now"}))
    run = cli("generate", "--key", "new.json", "--user", "Ada", "--prompts", "prompts.jsonl", "--length", 4, "--json")
    ada = hex(Watermark.load("new.json").identity_of("Ada"))
    assert [(row["identity"], row["verified"]) for row in run.rows] == [(ada, False)] * 2
    assert set(run.rows[0]) == {"text", "identity", "verified", "readable", "forward_passes"}
    assert "cannot be read back" in run.err


def test_keygen_chooses_a_format(cli):
    def made(name, *options):
        return cli("keygen", "--model", ROBERTA, "-o", name, "--json", *options).rows[0]["format"]

    assert [made("a"), made("b", "--format", 2), made("c", "--paper"), made("d", "--fragment-bits", 8)] == [3, 2, 2, 2]


def test_the_marking_options_reach_the_library(cli, key_file, monkeypatch):
    given = {}
    monkeypatch.setattr(Watermark, "stream", lambda *_, **options: given.update(options) or [])
    options = "--pace 0 --protect-word Acme --protect-word Bolt --thinking <a> </a> --read-with model"
    assert cli("generate", "--key", key_file, "--identity", 1, *options.split(), "Hi").code == 0
    wanted = {"pace": 0, "protect_words": ["Acme", "Bolt"], "thinking": ("<a>", "</a>"), "read_with": "model"}
    assert wanted.items() <= given.items()


def test_generate_takes_the_floor_the_salt_and_a_key_of_0_bits(cli):
    key(model=GPT2, bits=0).save("presence.json")

    def row(*options):
        command = ["generate", "--key", "presence.json", "--temperature", 0, "--length", 8, "--pace", 3]
        return cli(*command, *options, "--json", PROMPT).rows[0]

    opening = row()
    assert opening["identity"] is None
    assert row("--no-protect", "--floor", 1) == opening
    assert len({each["text"] for each in (opening, row("--no-protect"), row("--no-protect", "--salt", 1))}) == 3


def test_detect_reads_what_generate_verified(cli, tmp_path):
    """Several texts, since a seed's text varies with the hardware and GPT-2 may end one too soon for the identity."""
    key(model="distilbert/distilgpt2").save("fixed.json")
    (tmp_path / "prompts.txt").write_text(f"{PROMPT}\n" * 4)
    run = cli("generate", "--key", "fixed.json", "--identity", 7, "--seed", 0, "--prompts", "prompts.txt", "--json")
    (tmp_path / "out.jsonl").write_text(run.out)
    verified = [row["verified"] for row in run.rows]
    assert any(verified)
    assert [
        row["identity"] == "0x7" for row in cli("detect", "--key", "fixed.json", "--json", "out.jsonl").rows
    ] == verified


def test_generate_prints_the_text_alone_and_its_verdict_apart(cli):
    key(model=GPT2).save("fixed.json")
    command = ["generate", "--key", "fixed.json", "--identity", 7, "--seed", 0, "--length", 4, PROMPT]
    run = cli(*command)
    assert run.out == cli(*command, "--json").rows[0]["text"] + "\n"
    assert "Identity 0x7 does NOT read back" in run.err


def test_detect_exits_as_grep_does(cli, key_file, wm):
    def code(*arguments):
        return cli("detect", "--key", key_file, *arguments).code

    assert [code("marked.txt"), code("human.txt"), code("human.txt", "marked.txt"), code("marked.txt", "no")] == [
        0,
        1,
        0,
        2,
    ]
    assert [code("--identity", wm.identity_of("Ada"), "marked.txt"), code("--identity", 1, "marked.txt")] == [0, 1]
    assert [code("--user", "Ada", "marked.txt"), code("--user", "Bob", "marked.txt")] == [0, 1]


def test_not_found_states_the_threshold_and_points_to_another_identity(cli, key_file):
    assert "threshold is 0.001" in cli("detect", "--key", key_file, "--fpr", 0.001, "human.txt").out
    run = cli("detect", "--key", key_file, "--user", "Bob", "marked.txt")
    assert (run.code, "another identity" in run.out) == (1, True)


def test_version(cli):
    run = cli("--version")
    assert (run.code, run.out) == (0, f"dlm-wm {version('dlm-wm')}\n")


def test_candidates_and_several_keys(cli, key_file, tmp_path):
    key(1, bits=2).save("old.json")
    (tmp_path / "names.txt").write_text("Bob\r\nAda \r\n\r\nCy\r\nDi\r\nEd\r\n", encoding="utf-16")
    run = cli("detect", "--key", "old.json", "--key", key_file, "--candidates", "names.txt", "marked.txt")
    assert "belongs to Ada (" in run.out
    assert "collide" in run.err


def test_the_report_is_self_contained_and_text_stays_text(cli, key_file, wm, tmp_path):
    hostile = '<script>alert(1)</script><img src="x"> &amp; \x1b[2J'
    name = "<i>\x1b[31m.txt"
    (tmp_path / name).write_text(hostile + marked_text(wm, 9, 60, 0.6) + hostile + marked_text(wm, 9, 60, 0.6, 1))
    run = cli("detect", "--key", key_file, "--html", "report.html", name, "gone\x1b.txt")
    page, tags, shown = (tmp_path / "report.html").read_text(), set(), []
    parser = HTMLParser()
    parser.handle_starttag, parser.handle_data = lambda tag, _: tags.add(tag), shown.append
    parser.feed(page)
    assert "mark" in tags
    assert not {"script", "img", "i", "link"} & tags
    assert "".join(shown).count("alert(1)</") == 2
    assert '<img src="x"> &amp; \\x1b[2J' in "".join(shown)
    assert "forger" in page
    assert "\x1b" not in page + run.out + run.err
    assert wm.key.secret.hex() not in page


def test_a_report_is_for_its_owner_alone(cli, key_file, tmp_path):
    for _ in ("new", "replacing an open one"):
        cli("detect", "--key", key_file, "--html", "r.html", "marked.txt")
        assert (tmp_path / "r.html").stat().st_mode & 0o777 == 0o600
        (tmp_path / "r.html").chmod(0o644)


def test_a_report_never_replaces_another_file(cli, key_file):
    before = key_file.read_bytes()
    assert cli("detect", "--key", key_file, "--html", key_file, "human.txt").code == 2
    assert key_file.read_bytes() == before
    assert [cli("detect", "--key", key_file, "--html", "r.html", "human.txt").code for _ in range(2)] == [1, 1]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda text: text[:100], "cut short"),
        (lambda text: "", "cut short"),
        (lambda text: "[]", "not a dlm-wm key"),
        (lambda text: json.dumps(json.loads(text) | {"version": 99}), "newer"),
        (lambda text: text.replace('"colors": 32', '"colors": 16'), "were changed"),
        (lambda text: text.replace('"bits": 32', '"bits": "32"'), "bits must be"),
        (lambda text: text.replace('"secret"', '"other"'), "'secret' is missing"),
    ],
)
def test_a_bad_key_file(cli, key_file, wm, change, cause):
    key_file.write_text(change(key_file.read_text()))
    run = cli("detect", "--key", key_file, "human.txt")
    assert (run.code, cause in run.err) == (2, True)
    assert wm.key.secret.hex()[:20] not in run.err


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("detect --key none.json human.txt", "Cannot read the key file"),
        (f"detect --key key.json --tokenizer {GPT2} human.txt", "does not match the key"),
        ("detect --key key.json --fpr 2 human.txt", "fpr must be"),
        ("detect --key key.json --encoding nope human.txt", "Unknown encoding"),
        ("detect --key key.json --candidates none.txt human.txt", "Cannot read the candidates"),
        (f"keygen --model {ROBERTA} -o key.json", "never overwritten"),
        (f"keygen --model {ROBERTA} --format 1 -o new.json", "one of 2, 3"),
        (f"keygen --model {ROBERTA} --format 3 --paper -o new.json", "--format 2"),
        ("generate --key key.json --identity 1 --read-with eyes Hi", "read_with must be"),
        (f"keygen --model {ROBERTA} --colors 3 -o new.json", "colors must be"),
        (f"keygen --model {ROBERTA} --colors 4 --paper -o new.json", "2 colors"),
        (f"keygen --model {ROBERTA} --bits 64 --fragment-bits 64 -o new.json", "--fragment-bits 16"),
        (f"keygen --model {ROBERTA} --profile human.txt -o new.json", "Cannot read the profile"),
        ("keygen --model ./no/such/folder -o new.json", "Cannot load"),
        ("generate --key key.json Hi", "--identity or --user"),
        ("generate --key key.json --identity 0x100000000 Hi", "needs 33 bits"),
        ("generate --key key.json --identity 1 --policy best Hi", "policy must be"),
        ("generate --key key.json --identity 1 --temperature -1 Hi", "temperature must be"),
        ("generate --key key.json --identity 1 --strength nan Hi", "strength must be"),
        ("generate --key key.json --identity 1 --length 0 Hi", "length must be"),
        ("generate --key key.json --identity 1 --length 600 Hi", "window of 512"),
        ("generate --key key.json --identity 1 --device moon Hi", "device"),
        ("generate --key key.json --identity 1 --model . Hi", "Cannot load the model"),
        ("plan --bits 32", "--error-rate"),
        ("plan --colors 2 --error-rate 0.5", "chance rate"),
    ],
)
def test_bad_input_exits_with_2_and_names_the_cause(cli, key_file, tmp_path, command, cause):
    run = cli(*command.split())
    assert (run.code, cause in run.err) == (2, True), run.err
    assert not (tmp_path / "new.json").exists()


def test_a_tokenizer_that_has_moved_can_be_named(cli, tmp_path):
    AutoTokenizer.from_pretrained(ROBERTA).save_pretrained("here")
    assert cli("keygen", "--model", "here", "-o", "local.json").code == 0
    shutil.move(tmp_path / "here", tmp_path / "there")
    assert "--tokenizer" in cli("detect", "--key", "local.json", "human.txt").err
    assert cli("detect", "--key", "local.json", "--tokenizer", "there", "human.txt").code == 1
