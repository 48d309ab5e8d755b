import bz2
import gzip
import io
import json
import lzma
import sys

import fpdf
import pyarrow
import pyarrow.parquet
import pytest

from dlm_wm.files import limits
from tests.files.builders import PROSE, only, read, tarred, texts, zipped

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

PACKERS = {"gz": gzip.compress, "bz2": bz2.compress, "xz": lzma.compress, "zst": zstd.compress}
ROW = json.dumps({"text": PROSE}).encode() + b"\n"
CHAT = [{"role": "user", "content": "Ask"}, {"role": "assistant", "content": PROSE}]


def parquet(**columns):
    pyarrow.parquet.write_table(pyarrow.table(columns), file := io.BytesIO())
    return file.getvalue()


@pytest.mark.parametrize("suffix", PACKERS)
def test_compression(suffix):
    pack, name = PACKERS[suffix], f"a.jsonl.{suffix}"
    assert texts(pack(ROW) + pack(ROW), name) == {f"{name}:1": PROSE, f"{name}:2": PROSE}
    whole, cut = read(pack(ROW) + pack(ROW)[:30], name)
    assert (whole.text, "Cannot read" in cut.error) == (PROSE, True)
    members = {"d/a.jsonl": ROW, "d/._a.jsonl": b"\0\5", "b.zip": zipped({"c.parquet": parquet(text=["Deep"])})}
    assert texts(pack(tarred(members)), "a") == {"a!d/a.jsonl:1": PROSE, "a!b.zip!c.parquet:1": "Deep"}


def test_a_tar_that_is_cut_or_damaged_says_so():
    data = tarred({"a.txt": b"One", "b.txt": b"Two"})
    for broken in (data[:1024], data[:1100], data[:1024] + b"x" * 512 + data[1536:]):
        first, rest = read(broken, "a.tar")
        assert (first.text, "damaged or cut off" in rest.error) == ("One", True)
    assert [each.text for each in read(data + data, "a.tar")] == ["One", "Two"] * 2


def test_an_encrypted_member_is_named():
    data = bytearray(zipped({"a.txt": "One", "b.txt": "Two"}))
    data[data.index(b"PK\x01\x02") + 8] |= 1
    locked, other = read(bytes(data), "a.zip")
    assert (locked.source, "encrypted" in locked.error, other.text) == ("a.zip!a.txt", True, "Two")


@pytest.mark.parametrize(
    ("row", "path"),
    [
        ({"messages": CHAT}, "messages[1].content"),
        ({"messages": [{"content": None}, {"content": [{"type": "text", "text": PROSE}]}]}, "messages[1].content"),
        ({"conversations": [{"from": "gpt", "value": PROSE}]}, "conversations[0].value"),
        ({"mapping": {"x": {"message": {"content": {"parts": [PROSE]}}}}}, "mapping.x.message.content"),
        ({"chat_messages": [{"text": PROSE, "content": [{"text": PROSE}]}]}, "chat_messages[0].text"),
        ({"choices": [{"message": {"content": "Hi", "reasoning": PROSE}}]}, "choices[0].message.reasoning"),
        (CHAT, "[1].content"),
    ],
    ids=range(7),
)
def test_chat_exports_need_no_option(row, path):
    found = texts(json.dumps([row]), "a.json")
    assert [source for source, text in found.items() if PROSE in text] == [f"a.json:1!{path}"]


def test_a_path_names_nested_text():
    row = json.dumps({"messages": CHAT, "a.b": "Dotted", "meta": {"body": "Inner"}})
    both = {"a.jsonl:1!messages[0].content": "Ask", "a.jsonl:1!messages[1].content": PROSE}
    for field in ("messages[].content", ".messages[*].content", "messages.content", "messages"):
        assert texts(row, "a.jsonl", field) == both
    for field, text in (("messages[1].content", PROSE), ("a.b", "Dotted"), ("meta.body", "Inner")):
        assert only(row, "a.jsonl", field).text == text
    assert "messages[].content" in only(row, "a.jsonl", "messages[].words").error
    for field in (None, "messages[].content"):
        assert list(texts(parquet(messages=[CHAT]), "a.parquet", field).values()) == ["Ask", PROSE]


def _pdf_bomb():
    pdf = fpdf.FPDF()
    pdf.add_page()
    pdf.set_font("helvetica")
    pdf.text(0, 0, "a" * 200_000)
    return bytes(pdf.output())


BOMBS = {
    **{f"a.txt.{suffix}": lambda pack=pack: pack(b"a" * 1_000_000) for suffix, pack in PACKERS.items()},
    "lines.jsonl.xz": lambda: lzma.compress(b"\n" * 90_000),
    "many.tar.xz": lambda: lzma.compress(tarred({f"{number}.txt": b"a" * 90_000 for number in range(30)})),
    "layers.zip": lambda: zipped({"a.zip": zipped({f"{number}.txt": b"a" * 90_000 for number in range(30)})}),
    "a.docx": lambda: zipped({"word/document.xml": " " * 200_000}),
    "a.odt": lambda: zipped({"mimetype": "a", "content.xml": " " * 200_000}),
    "embedded.docx": lambda: zipped({"word/document.xml": "<a/>", "word/a.xz": lzma.compress(b"a" * 1_000_000)}),
    "a.pdf": _pdf_bomb,
    "a.parquet": lambda: parquet(text=["a" * 2000] * 1000),
    "a.eml": lambda: b"Subject: a\n\n" + b"a" * 200_000,
    "a.mbox": lambda: b"From a 1:00\nSubject: a\n\n" + b"a" * 200_000,
    "a.rtf": lambda: b"{\\rtf1 " + b"a" * 2000,
    "parts.eml": lambda: b"Content-Type: multipart/mixed; boundary=b\n" + b"\n--b\n" * 20,
    "header.eml": lambda: b'Content-Type: text/plain; "' + b";" * 20_000,
    "deep.eml": lambda: b"Content-Type: message/rfc822\n\n" * 20 + b"a",
    "deeper.eml": lambda: b"Content-Type: message/rfc822\n\n" * 2000 + b"a",
    "deep.jsonl": lambda: b'{"a":' * 200 + b"1" + b"}" * 200,
    "rows.json.gz": lambda: gzip.compress(json.dumps([0] * 5000).encode()),
}


@pytest.mark.parametrize("name", BOMBS)
def test_limits_hold_for_every_format(name, monkeypatch):
    monkeypatch.setattr(limits, "MAX_BYTES", 100_000)
    monkeypatch.setattr(limits, "FREE_BYTES", 100_000)
    monkeypatch.setattr(limits, "MAX_RTF_BYTES", 1000)
    monkeypatch.setattr(limits, "MAX_MAIL_PARTS", 10)
    monkeypatch.setattr(limits, "FREE_DOCUMENTS", 1000)
    assert "over the limit" in read(BOMBS[name](), name)[-1].error


@pytest.mark.parametrize("pack", [gzip.compress, lambda data: zipped({"a": data}), lambda data: tarred({"a": data})])
def test_nesting_is_limited(pack):
    data = b"Words"
    for _ in range(limits.MAX_DEPTH):
        data = pack(data)
    assert only(data, "a").text == "Words"
    assert "nested over the limit" in only(pack(data), "a").error


def test_a_corpus_may_be_larger_than_a_document(monkeypatch):
    monkeypatch.setattr(limits, "MAX_BYTES", 1000)
    monkeypatch.setattr(limits, "FREE_BYTES", 1000)
    rows = b"".join(json.dumps({"text": f"{number**9} {PROSE}"}).encode() + b"\n" for number in range(300))
    assert [each.error for each in read(gzip.compress(tarred({"a.jsonl": rows})), "a.tgz")] == [None] * 300
