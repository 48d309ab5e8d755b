import base64
import json
from pathlib import Path

import pytest

from dlm_wm import WatermarkError
from dlm_wm.service.signing import Signer
from tests.service.running import OPERATOR


def encoded(fields):
    return base64.urlsafe_b64encode(json.dumps(fields).encode()).decode().rstrip("=")


@pytest.fixture(scope="module")
def text(marked):
    return f"Grüße\n{marked}"


@pytest.fixture(scope="module")
def result(service, text):
    return service.text(text, headers=OPERATOR).json()


@pytest.fixture
def verify(cli, service, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("jwks.json").write_bytes(service.get("/.well-known/jwks.json").content)

    def run(saved, *options, encoding="utf-8"):
        Path("result.json").write_bytes((saved if isinstance(saved, str) else json.dumps(saved)).encode(encoding))
        return cli("verify", "result.json", "--public-key", "jwks.json", *options)

    return run


def test_a_result_is_valid_however_it_was_saved(verify, result):
    run = verify(result)
    assert run.code == 0
    for words in (result["detector"], result["time"], "Watermarked.", "0xc0ffee", "content was not checked"):
        assert words in run.out
    pretty = json.dumps(result, indent=2, sort_keys=True).replace("\n", "\r\n")
    assert verify(pretty, encoding="utf-16").out == run.out
    assert verify(f"{result['jws'][:70]}\r\n{result['jws'][70:]}\n", encoding="utf-8-sig").out == run.out
    claims = {name: value for name, value in result.items() if name != "jws"}
    assert verify(result, "--json").rows == [{"valid": True, "content_match": None, "result": claims}]


@pytest.mark.parametrize(
    "change",
    [
        {"watermarked": False},
        {"watermarked": 1},
        {"identity": "0xbad"},
        {"spans": []},
        {"time": "2020-01-01T00:00:00Z"},
        {"detector": "0" * 16},
        {"content": {"kind": "text", "sha256": "0" * 64}},
        {"author": None},
    ],
    ids=str,
)
def test_a_changed_field_fails_whether_or_not_the_payload_is_changed_too(verify, result, change):
    run = verify(result | change)
    assert (run.code, run.out) == (1, f"NOT VALID. These fields are not as they were signed: {next(iter(change))}.\n")
    header, _, signature = result["jws"].split(".")
    claims = {name: value for name, value in (result | change).items() if name != "jws"}
    run = verify(claims | {"jws": f"{header}.{encoded(claims)}.{signature}"}, "--json")
    assert (run.code, run.rows[0]["valid"]) == (1, False)


def test_other_tampering_fails(verify, result):
    header, payload, signature = result["jws"].split(".")
    claims = {name: value for name, value in result.items() if name != "jws"}
    tampered = [
        {name: value for name, value in result.items() if name != "partly_unread"},
        '{"watermarked": false, ' + json.dumps(result)[1:],
        f"{header}.{payload}.",
        f"{header}.{payload}.{'AB'[signature[0] == 'A']}{signature[1:]}",
        f"{encoded({'alg': 'none', 'typ': 'dlm-wm-result'})}.{payload}.",
        f"{encoded({'alg': 'HS256', 'typ': 'dlm-wm-result'})}.{payload}.{signature}",
        *(result | {"jws": f"{encoded(odd)}.{payload}.{signature}"} for odd in ([], "alg", {"alg": []}, {}, 1)),
        result | {"jws": "\ud800"},
        Signer.open(Path("another.json")).sign(claims),
    ]
    assert [verify(each).code for each in tampered] == [1] * len(tampered)


def test_the_content_is_checked(verify, service, result, text):
    def match(saved, data):
        Path("content").write_bytes(data)
        run = verify(saved, "--content", "content", "--json")
        assert run.code == (not run.rows[0]["valid"])
        return run.rows[0].get("content_match")

    from_notepad = (text + "\n").replace("\n", "\r\n").encode("utf-16")
    assert match(result, text.encode()) == "exact"
    assert match(result, from_notepad) == "text"
    assert match(result, text.replace("ü", "u").encode()) is None
    assert match(result, bytes(range(256))) is None
    for sent, saved in (("\n", "\n\n\n"), ("\n\n", ""), ("", "\r\n\r\n")):
        assert match(service.text("Hello." + sent).json(), f"Hello.{saved}".encode()) == "text"
    uploaded = service.upload("a.txt", text.encode()).json()
    assert match(uploaded, text.encode()) == "exact"
    assert match(uploaded, from_notepad) is None


def test_a_file_name_stays_text_in_a_terminal(verify, service):
    run = verify(service.upload("a\x9b2J\u202e.jsonl", '{"text": "Hi"}\n{}\n').json())
    assert (run.code, "Cannot tell" in run.out) == (0, True)
    assert not {"\x9b", "\u202e"} & set(run.out)


def test_the_wrong_files_are_errors_not_verdicts(verify, wm, result):
    for saved in ("", "[]", json.dumps(result)[:-40]):
        run = verify(saved)
        assert (run.code, "not one whole signed result" in run.err) == (2, True)
    for keys in ("", "[]", '{"keys": [1]}', '{"kty": "OKP", "crv": "Ed25519", "x": "AA"}', wm.key.to_json()):
        Path("jwks.json").write_text(keys)
        run = verify(result)
        assert (run.code, "no Ed25519 public key" in run.err) == (2, True)


def test_a_saved_refusal_and_an_address_are_named(verify, service, cli):
    run = verify(service.post(data="Hello.").json())
    assert (run.code, "refusal, and no result. It says: 'The Content-Type" in run.err) == (2, True)
    run = cli("verify", "result.json", "--public-key", f"{service.url}/.well-known/jwks.json")
    assert (run.code, "save it, and give the file" in run.err) == (2, True)


def test_damaged_json_is_named_with_its_place(verify, result):
    assert "it is not JSON, at line 2, column 1" in verify("\n```json\n" + json.dumps(result)).err
    for keys, cause in ((" \n", "it is empty"), ("\n// ours\n{}", "it is not JSON, at line 2, column 1")):
        Path("jwks.json").write_text(keys)
        assert cause in verify(result).err
        with pytest.raises(WatermarkError, match=cause):
            Signer.open(Path("jwks.json"))


def test_results_outlive_a_change_of_signing_key(verify, result):
    old = json.loads(Path("jwks.json").read_text())["keys"]
    Path("jwks.json").write_text(json.dumps({"keys": Signer.open(Path("new.json")).public_keys["keys"] + old}))
    assert verify(result).code == 0


def test_a_signing_key_that_is_exposed_or_edited_is_refused(tmp_path):
    path = tmp_path / "signing-key.json"
    Signer.open(path)
    path.chmod(0o644)
    with pytest.raises(WatermarkError, match="chmod 600"):
        Signer.open(path)
    other = Signer.open(tmp_path / "other.json").public_keys["keys"][0]
    path.write_text(json.dumps(json.loads(path.read_text()) | {"x": other["x"]}))
    with pytest.raises(WatermarkError, match="not a private Ed25519 key"):
        Signer.open(path)
