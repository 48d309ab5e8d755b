import base64
import csv
import gzip
import io
import json
import quopri
import sys

import docx
import fpdf
import pyarrow
import pyarrow.parquet
import pytest

from dlm_wm.files.documents import read_upload
from dlm_wm.files.encodings import decode
from tests.files.builders import PROSE, only, picture, saved
from tests.synthetic import human_words, marked_text


def test_every_encoding_and_line_ending_gives_the_same_result(detect, text, tmp_path):
    (tmp_path / "in").mkdir()
    for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"):
        for number, ending in enumerate(("\n", "\r\n", "\r")):
            (tmp_path / "in" / f"{encoding}{number}.md").write_bytes(text.replace("\n", ending).encode(encoding))
    rows = detect(tmp_path / "in").rows
    assert len(rows) == 21
    assert rows[0]["identity"] == "0x9"
    assert len({json.dumps(row | {"source": None}) for row in rows}) == 1


@pytest.mark.parametrize(
    ("sample", "encoding"),
    [
        ("В прошлом году он переехал в Самару, а его сестра осталась у моря с отцом.", "cp1251"),
        ("W zeszłym roku przeprowadził się do Łodzi, a jego siostra została nad morzem z ojcem.", "cp1250"),
        ("L’été dernier, elle a déménagé à Besançon, où son frère était déjà élève.", "cp1252"),
        ("It costs £5 – or €6.", "cp1252"),
        ("他说今天的天气很好，我们去公园吧。她点了点头，然后两个人一起出门了。", "gb18030"),
    ],
)
def test_windows_code_pages(sample, encoding):
    assert decode(sample.encode(encoding)) == sample


def test_html_docx_and_pdf(detect, wm, tmp_path):
    text, decoy = marked_text(wm, 9, 120).strip(), marked_text(wm, 8, 120, seed=1)
    body = "<div>" * 400 + text.replace("e", "<b>&#101;</b>")
    (tmp_path / "a.html").write_text(f"<html><script>{decoy}</script><!--{decoy}--><body>{body}")
    document = docx.Document()
    document.add_paragraph("Before.")
    paragraph = document.add_table(1, 1).cell(0, 0).paragraphs[0]
    for start in range(0, len(text), 7):
        paragraph.add_run(text[start : start + 7])
    document.save(tmp_path / "a.docx")
    pdf = fpdf.FPDF()
    pdf.add_page()
    pdf.set_font("helvetica")
    pdf.multi_cell(90, text=text)
    pdf.output(tmp_path / "a.pdf")
    rows = detect(*(tmp_path / name for name in ("a.html", "a.docx", "a.pdf"))).rows
    assert [[span["identity"] for span in row["spans"]] for row in rows] == [["0x9"]] * 3


def test_tables(detect, text, tmp_path):
    texts = [human_words(60), text]
    lines = "".join(json.dumps({"id": 1, "body": each}) + "\n" for each in texts)
    (tmp_path / "a.jsonl").write_text(lines, encoding="utf-16")
    (tmp_path / "a.jsonl.gz").write_bytes(gzip.compress(lines.encode()))
    (tmp_path / "a.json").write_text(json.dumps([{"body": each} for each in texts], indent=1))
    with (tmp_path / "a.csv").open("w", newline="", encoding="cp1252") as file:
        csv.writer(file, delimiter=";").writerows([("id", "body"), *enumerate(texts)])
    pyarrow.parquet.write_table(pyarrow.table({"body": texts}), tmp_path / "a.parquet")
    rows = detect("--field", "body", *sorted(tmp_path.glob("a.*"))).rows
    assert [row["identity"] for row in rows] == [None, "0x9"] * 5
    assert len({json.dumps(row["spans"]) for row in rows[1::2]}) == 1
    assert rows[1]["source"].endswith("a.csv:2")


def test_a_spreadsheets_titles_capitals_and_blank_rows(detect, wm, tmp_path):
    text = marked_text(wm, 9, 120)
    (tmp_path / "a.csv").write_text(f'sep=;\nExport of May\n\nId;Text \n;\n  \n1;"{text}"\n')
    run = detect(tmp_path / "a.csv")
    assert (run.code, [row["identity"] for row in run.rows]) == (0, ["0x9"])


def test_standard_input(detect, text, monkeypatch):
    for data, options in ((text, ()), (json.dumps({"text": text}), ("--field", "text"))):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(data.encode())))
        assert detect("-", *options).rows[0]["identity"] == "0x9"


def test_one_bad_file_or_row_does_not_stop_the_rest(detect, text, tmp_path):
    good = json.dumps({"text": text})
    files = {
        "a.jsonl": f'{{"text": \n[]\n{{"text": null}}\n{{"other": 1}}\n{good}\n'.encode(),
        "b.csv": b'id,text\n1\n2,an, unquoted comma\n3,"fine"\n4,"never closed',
        "c.docx": b"PK\x03\x04 cut",
        "d.pdf": b"%PDF-1.4 cut",
        "e.parquet": b"PAR1 cut",
        "f.png": bytes(range(256)) * 4,
        "g.txt.gz": gzip.compress(text.encode())[:40],
        "h.txt": text.encode(),
    }
    for name, data in files.items():
        (tmp_path / name).write_bytes(data)
    run = detect(tmp_path / "missing.txt", *(tmp_path / name for name in files))
    assert run.code == 2
    assert "".join("E" if row["error"] else "." for row in run.rows) == "E" + "EEEE." + "EE.E" + "EEEEE."
    assert run.err.count("Error:") == 13
    assert [row["identity"] for row in run.rows if not row["error"]] == ["0x9", None, "0x9"]


@pytest.mark.parametrize(
    ("module", "data", "name"),
    [
        ("pypdf", b"%PDF-1.4", "pdf"),
        ("pyarrow.parquet", b"PAR1\x15", "parquet"),
        ("striprtf.striprtf", b"{\\rtf1 a}", "documents"),
    ],
)
def test_a_missing_extra_is_named(monkeypatch, module, data, name):
    monkeypatch.setitem(sys.modules, module, None)
    assert f"[{name}]" in only(data, "a").error


def test_xhtml_and_text_after_the_end_of_a_page():
    page = f'<html><head><title/><script src="a"/></head><body><p>One</p></body></html><p>{PROSE}</p>'
    assert only(page, "a.xhtml").text == f"One\n\n{PROSE}"


@pytest.mark.parametrize(
    ("content", "name", "gap"),
    [
        (f"<p>Hi</p><script>var chat = {json.dumps([PROSE])}</script>", "a.html", "prose in its scripts"),
        (f"<p>Hi</p><!-- {PROSE} -->", "a.html", "prose in its comments"),
        (f'<input value="{PROSE}">', "a.html", "prose in its attributes"),
        ('<p>Hi</p><img src="data:image/png;base64,AAAA">', "a.html", "1 picture"),
        ("He sent me this:\n" + base64.encodebytes(PROSE.encode() * 2).decode(), "a.txt", "base64"),
        (quopri.encodestring(PROSE.encode() * 2).decode(), "a.txt", "quoted-printable"),
        (json.dumps("В прошлом году он переехал в Самару"), "a.txt", "name it .json"),
        (json.dumps({"text": "Title", "more": {"body": PROSE}}), "a.jsonl", "'more.body'"),
        (f"text;Body\nTitle;{PROSE}", "a.csv", "'Body'"),
    ],
    ids=lambda value: value[:12],
)
def test_text_that_is_passed_over_is_reported(content, name, gap):
    (said,) = only(content, name).unread
    assert gap in said


@pytest.mark.parametrize(
    ("name", "form"), [("a.txt", "%s"), ("a.csv", "text\n%s"), ("a.json", '["%s"]'), ("a.jsonl", '{"text": "%s"}')]
)
def test_a_guessed_script_and_damaged_characters_are_reported(name, form):
    data = (form % "Тобе Ватави").encode("cp1251")
    assert "--encoding" in only(data, name).unread[0]
    assert [(each.text, each.unread) for each in read_upload(data, name, None, "cp1251")] == [("Тобе Ватави", ())]
    assert only(form.encode() % ("ééé".encode() + b"\xeb"), name).unread == ("1 damaged character",)


def test_code_and_short_fields_are_not_reported():
    page = f"<script>{'for (var i = 0; i < n; i++) { total += price of it }' * 30}</script><p>{PROSE}</p>"
    assert only(page, "a.html").unread == ()
    assert only(json.dumps({"text": PROSE, "url": "x" * 300, "copy": PROSE}), "a.jsonl").unread == ()
    assert only(json.dumps({"text": "Chosen", "body": PROSE}), "a.jsonl", "text").unread == ()


def test_too_little_text_says_why(cli, key_file, detect, tmp_path):
    document = docx.Document()
    document.add_picture(io.BytesIO(picture()))
    files = {
        "a.docx": (saved(document), "1 picture: text in a picture needs OCR"),
        "b.eml": (b"Subject: Hi\n\n\n", "body is empty"),
        "c.jsonl": (json.dumps({"text": "Hi", "body": PROSE}).encode(), "more text in 'body': name it with --field"),
        "d.txt": (b" \n", "It is empty"),
        "e.html": (b"<div id=app></div><script src=a.js></script>", "scripts"),
    }
    for name, (data, why) in files.items():
        (tmp_path / name).write_bytes(data)
        (row,) = detect(tmp_path / name).rows
        assert (row["too_short"], why in row["why_short"]) == (True, True)
        assert why in cli("detect", "--key", key_file, tmp_path / name).out
    assert "image" in only(picture(), "a.png").error


def test_an_upload_never_touches_the_disk(key_file):
    assert only("Sent", str(key_file.with_suffix(".txt"))).text == "Sent"
    assert only("Sent", "-").text == "Sent"
