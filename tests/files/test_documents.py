import csv
import gzip
import io
import json
import sys
import zipfile
import zlib

import docx
import fpdf
import pyarrow
import pyarrow.parquet
import pytest

from dlm_wm.files import formats
from dlm_wm.files.encodings import decode
from dlm_wm.files.lists import read_prompts
from tests.synthetic import human_words, marked_text


@pytest.fixture
def text(wm):
    return f"A café’s “naïve” note —\n{human_words(40)}\n{marked_text(wm, 9, 120)}\n"


@pytest.fixture
def detect(cli, key_file):
    return lambda *arguments: cli("detect", "--key", key_file, "--json", *arguments)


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


def test_lists_say_when_a_letter_is_in_doubt(tmp_path):
    path = tmp_path / "prompts.txt"
    path.write_bytes(b"One \nTwo\x00\n")
    assert read_prompts(path) == ["One", "Two\x00"]
    for data, doubt in (("Zoë".encode("cp1252"), "read as cp1252"), ("ééé\n".encode() + b"Zo\xeb", "Line 2")):
        path.write_bytes(data)
        with pytest.warns(UserWarning, match=doubt):
            read_prompts(path)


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


def test_unpacked_size_is_limited(detect, tmp_path, monkeypatch):
    monkeypatch.setattr(formats, "MAX_BYTES", 100_000)
    with zipfile.ZipFile(tmp_path / "a.docx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("word/document.xml", " " * 200_000)
    pdf = fpdf.FPDF()
    pdf.add_page()
    pdf.set_font("helvetica")
    pdf.text(0, 0, "a" * 200_000)
    pdf.output(tmp_path / "a.pdf")
    assert (tmp_path / "a.pdf").stat().st_size < 10 * len(zlib.compress(b"a" * 200_000))
    rows = detect(tmp_path / "a.docx", tmp_path / "a.pdf").rows
    assert all(row["error"].startswith("Unpacked, it is over the limit") for row in rows)


def test_a_missing_extra_is_named(detect, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pypdf", None)
    (tmp_path / "a.pdf").write_bytes(b"%PDF-1.4")
    assert "[pdf]" in detect(tmp_path / "a.pdf").err
