"""The service as a real process, with a real client."""

import base64
import gzip
import hashlib
import json
import re
import socket
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from datetime import UTC, datetime
from email.message import EmailMessage

import psutil
import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

from dlm_wm.service.access import client_of, read_token
from dlm_wm.service.limits import MAX_PENDING
from dlm_wm.service.server import listen
from tests.service.running import OPERATOR, TOKEN, running, wait_for
from tests.synthetic import human_words

PUBLIC = {"watermarked", "too_short", "partly_unread", "summary", "content", "fpr", "detector", "time"}
SECRET = "zebra-confidential"
JSON = {"Content-Type": "application/json"}
FORM = {"Content-Type": "multipart/form-data; boundary=b"}
PART = f'--b\r\nContent-Disposition: form-data; name="file"; filename="a.txt"\r\n\r\n{SECRET}\r\n'


def unpadded(text):
    return base64.urlsafe_b64decode(text + "==")


def begin(service, headers):
    """A request that has sent its headers, and none of its body."""
    connection = socket.create_connection(("127.0.0.1", int(service.url.rpartition(":")[2])), timeout=120)
    lines = ["POST /v1/detect HTTP/1.1", "Host: localhost", *(f"{name}: {value}" for name, value in headers.items())]
    connection.sendall("\r\n".join([*lines, "", ""]).encode())
    return connection


def test_the_public_gets_a_signed_verdict_and_no_more(service, marked):
    assert service.url.startswith("http://127.0.0.1:")
    (key,) = service.get("/.well-known/jwks.json").json()["keys"]
    assert set(key) == {"kty", "crv", "x", "kid", "alg", "use"}
    for text, watermarked in ((marked, True), (human_words(300), False), ("Grüße", None), ("", None)):
        response = service.text(text)
        result = response.json()
        header, payload, signature = result.pop("jws").split(".")
        # By RFC 7515 alone, without the library that signed it.
        Ed25519PublicKey.from_public_bytes(unpadded(key["x"])).verify(
            unpadded(signature), f"{header}.{payload}".encode()
        )
        assert json.loads(unpadded(header)) == {"alg": "EdDSA", "typ": "dlm-wm-result", "kid": key["kid"]}
        assert json.loads(unpadded(payload)) == result
        assert set(result) == PUBLIC
        assert result["watermarked"] is watermarked
        assert result["content"] == {"kind": "text", "sha256": hashlib.sha256(text.encode()).hexdigest()}
        assert result["detector"] == service.get("/health").json()["detector"]
        assert 0 <= (datetime.now(UTC) - datetime.fromisoformat(result["time"])).total_seconds() < 600
        assert response.headers["Cache-Control"] == "no-store"


def test_the_operator_gets_the_whole_detection(service, wm, marked):
    text = human_words(100) + marked
    result = service.text(text, headers=OPERATOR).json()
    assert result["identity"] == "0xc0ffee"
    assert result.items() >= json.loads(json.dumps(wm.detect(text).to_dict())).items()


@pytest.mark.parametrize("token", [TOKEN[:-1], TOKEN + "0", "", "é"])
def test_a_wrong_token_is_refused(service, marked, token):
    response = service.text(marked, headers={"Authorization": f"Bearer {token}".strip()})
    assert (response.status_code, set(response.json())) == (401, {"error"})


def test_an_upload_is_read_as_the_command_line_reads_it(service, marked):
    data = f"id;body\n1;human\n2;{marked}\n".encode("utf-16")
    result = service.upload("Übersicht.csv", data, data={"field": "body"}, headers=OPERATOR).json()
    assert (result["watermarked"], result["identity"], result["source"]) == (True, "0xc0ffee", "Übersicht.csv:2")
    assert [row["watermarked"] for row in result["documents"]] == [False, True]
    signed = {"kind": "file", "name": "Übersicht.csv", "field": "body", "encoding": None}
    assert result["content"] == signed | {"sha256": hashlib.sha256(data).hexdigest()}
    assert set(service.upload("a.csv", data, data={"field": "body"}).json()) == PUBLIC | {"jws"}


def test_a_mail_is_read_with_its_attachments(service, marked):
    def verdict(*attachments):
        mail = EmailMessage()
        mail["From"], mail["Subject"] = "ada@example.org", "The report"
        mail.set_content(human_words(300), cte="base64")
        for name, data in attachments:
            mail.add_attachment(data, maintype="application", subtype="octet-stream", filename=name)
        result = service.upload("a.eml", mail.as_bytes()).json()
        return result["watermarked"], result["partly_unread"], "scan.pdf" in result["summary"]

    damaged = "scan.pdf", b"%PDF-1.4"
    assert verdict() == (False, False, False)
    assert verdict(damaged) == (None, True, True)
    assert verdict(damaged, ("report.txt.gz", gzip.compress(marked.encode()))) == (True, True, True)


@pytest.mark.parametrize(
    ("status", "says", "sent"),
    [
        (415, "Content-Type", {"data": SECRET}),
        (415, "Content-Type", {"data": {"text": SECRET}}),
        (400, "not JSON", {"data": f'{{"text": "{SECRET}', "headers": JSON}),
        (400, "not JSON", {"data": b'{"text": "\xff"}', "headers": JSON}),
        (400, "not JSON", {"data": "[" * 200_000, "headers": JSON}),
        (422, '"text"', {"json": {"text": [SECRET]}}),
        (422, '"text"', {"json": [["text", SECRET]]}),
        (422, '"text"', {"json": {"text": SECRET, "fpr": 0.5}}),
        (422, '"text"', {"data": f'{{"text": "{SECRET}", "text": ""}}', "headers": JSON}),
        (400, "cut short", {"data": PART, "headers": FORM}),
        (400, "cut short", {"data": PART + PART, "headers": FORM}),
        (400, "damaged", {"data": SECRET, "headers": FORM}),
        (400, "damaged", {"data": PART, "headers": {"Content-Type": "multipart/form-data"}}),
        (422, "one file", {"data": PART + PART + "--b--\r\n", "headers": FORM}),
        (422, "one file", {"files": {"file": ("a.txt", SECRET)}, "data": {"text": SECRET}}),
        (422, "255 characters", {"files": {"file": ("a" * 256, SECRET)}}),
        (422, "Unknown encoding", {"files": {"file": ("a.txt", SECRET)}, "data": {"encoding": "klingon"}}),
        (422, "Nothing could be read", {"files": {"file": ("a.pdf", f"%PDF-1.4 {SECRET}")}}),
        (413, "1,000,000 characters", {"files": {"file": ("a.txt.gz", gzip.compress(b"word " * 200_001))}}),
        (413, "10,000,000 bytes", {"files": {"file": ("a.txt", b"a" * 10_000_001)}}),
        (413, "10,000,000 bytes", {"data": (b"a" * 100_000 for _ in range(101)), "headers": JSON}),
    ],
)
def test_a_bad_request_is_refused_with_its_cause_and_not_logged(service, status, says, sent):
    before = service.log
    response = service.post(params={"text": SECRET}, **sent)
    assert (response.status_code, set(response.json())) == (status, {"error"})
    assert says in response.json()["error"]
    assert service.log == before


def test_half_a_surrogate_pair_is_read(service, marked):
    assert service.text(marked + "\ud83d").json()["watermarked"] is True


@pytest.mark.skipif(not hasattr(psutil.Process, "rlimit"), reason="It limits another process's files, as Linux can.")
def test_a_large_upload_is_not_spooled_or_logged(service, marked):
    for process in (service.process, *service.workers):
        process.rlimit(psutil.RLIMIT_FSIZE, (500_000, process.rlimit(psutil.RLIMIT_FSIZE)[1]))
    before = service.log, sorted(service.folder.iterdir())
    page = f"<html><!-- {'padding ' * 500_000} --><p>{marked}</p>"
    assert service.upload(f"{SECRET}.html", page).json()["watermarked"] is True
    assert (service.log, sorted(service.folder.iterdir())) == before


def test_waiting_uploads_are_bounded_and_leave_room_for_texts(service, marked):
    before = service.log
    with ExitStack() as stack:
        for _ in range(MAX_PENDING[False]):
            connection = stack.enter_context(begin(service, FORM | {"Content-Length": 100, "Expect": "100-continue"}))
            assert connection.recv(100).startswith(b"HTTP/1.1 100")
        refused = service.upload("a.txt", marked)
        assert (refused.status_code, "Retry-After" in refused.headers) == (503, True)
        assert service.text(marked).json()["watermarked"] is True
    wait_for(lambda: service.upload("a.txt", marked).ok)
    assert service.log == before


def test_openapi_describes_the_answer(service):
    described = service.get("/openapi.json").json()
    detect = described["paths"]["/v1/detect"]["post"]
    assert set(detect["requestBody"]["content"]) == {"application/json", "multipart/form-data"}
    assert {} in detect["security"]
    assert set(described["components"]["schemas"]["Result"]["required"]) == PUBLIC | {"jws"}
    assert service.get("/health").json()["limits"]["rate"] == "1000/minute"


def test_limits_of_time_and_rate_and_a_restart(service, wm, marked, tmp_path):
    """One test, since starting a service takes seconds."""
    signing_key = service.folder / "signing-key.json"
    assert signing_key.stat().st_mode & 0o777 == 0o600
    assert unpadded(json.loads(signing_key.read_text())["d"]) != wm.key.secret
    options = "--workers", 2, "--rate", "2/hour", "--timeout", 3, "--signing-key", signing_key
    with running(wm, tmp_path, *options) as again, ThreadPoolExecutor() as background:
        assert again.get("/.well-known/jwks.json").json() == service.get("/.well-known/jwks.json").json()
        assert again.get("/health").json()["detector"] == service.get("/health").json()["detector"]

        # A stopped worker stands in for a document that takes for ever.
        reserved, stuck = again.workers
        stuck.suspend()
        slow = background.submit(again.upload, "a.txt", marked, headers=OPERATOR)
        with begin(again, JSON | OPERATOR | {"Content-Length": 100}) as silent:
            assert again.text(marked).json()["watermarked"] is True
            assert silent.recv(100).startswith(b"HTTP/1.1 408")
        assert (slow.result().status_code, "3 seconds" in slow.result().text) == (504, True)

        # A wrong token is counted, and a header does not make a new client.
        assert again.text(marked, headers={"Authorization": "Bearer guess"}).status_code == 401
        refused = again.text(marked, headers={"X-Forwarded-For": "192.0.2.1"})
        assert refused.status_code == 429
        assert 0 < int(refused.headers["Retry-After"]) <= 3600

        reserved.kill()  # as the system does when memory is short
        wait_for(lambda: again.log.count("Replacing") == 2 and again.get("/health").json()["workers"] == 2)
        assert again.upload("a.txt", marked, headers=OPERATOR).json()["watermarked"] is True
        workers = again.workers
        assert (len(workers), reserved in workers, stuck in workers) == (2, False, False)

        again.process.terminate()
        assert again.process.wait(60) == 0
        assert not any(each.is_running() and each.status() != psutil.STATUS_ZOMBIE for each in workers)
        assert not re.search(f"Traceback|leaked|{TOKEN}", again.log)


def test_an_ipv6_subscriber_is_one_client():
    assert client_of("2001:db8::1") == client_of("2001:db8::ffff:2") != client_of("2001:db8:0:1::1")
    assert client_of("::ffff:192.0.2.1") == client_of("192.0.2.1") != client_of("::ffff:192.0.2.2")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_the_token_is_read_as_editors_save_it(tmp_path, encoding):
    (tmp_path / "token").write_bytes(f" {TOKEN}\r\n\r\n".encode(encoding))
    assert read_token(tmp_path / "token") == TOKEN


@pytest.mark.parametrize(
    ("options", "says"),
    [
        (["--rate", "fast"], "--rate must look like"),
        (["--timeout", 0], "--timeout must be"),
        (["--max-bytes", 0], "--max-bytes must be"),
        (["--fpr", 2], "fpr must be"),
        (["--token-file", "short"], "16 to 512"),
        (["--token-file", "key.json"], "one line"),
        (["--signing-key", "key.json"], "not a private Ed25519 key"),
        (["--signing-key", "short"], "not a private Ed25519 key"),
        (["--signing-key", "absent/signing-key.json"], "Cannot write a signing key"),
    ],
)
def test_bad_settings_stop_it_and_spoil_no_file(cli, wm, key_file, monkeypatch, options, says):
    monkeypatch.chdir(key_file.parent)
    (key_file.parent / "short").write_text("hunter2")
    before = {path: path.read_bytes() for path in key_file.parent.iterdir()}
    run = cli("serve", "--key", key_file, "--port", 0, *options)
    assert (run.code, says in run.err) == (2, True), run.err
    assert not re.search(f"hunter2|{wm.key.secret.hex()}", run.err)
    assert {path: path.read_bytes() for path in key_file.parent.iterdir()} == before


def test_answers_are_not_held_back_by_nagle_s_algorithm():
    with listen("127.0.0.1", 0) as ours, socket.create_connection(ours.getsockname()), ours.accept()[0] as accepted:
        assert accepted.getsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY)


def test_a_port_in_use_is_named(cli, key_file):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        run = cli("serve", "--key", key_file, "--port", taken.getsockname()[1])
    assert (run.code, "another --port" in run.err) == (2, True)


@pytest.mark.parametrize("command", [("serve", "--key", "key.json"), ("verify", "a", "--public-key", "b")])
def test_without_the_extra_the_error_names_it(cli, monkeypatch, command):
    monkeypatch.setitem(sys.modules, "joserfc", None)
    run = cli(*command)
    assert (run.code, "pip install '.[serve]'" in run.err) == (2, True)
