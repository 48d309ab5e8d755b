import io
import re

import fpdf
import pypdf
import pytest

from dlm_wm.files.pdf import unhyphenated
from tests.files.builders import only, picture
from tests.synthetic import human_words, marked_text


def pdf_of(*pages):
    """None is a scanned page."""
    pdf = fpdf.FPDF()
    pdf.set_font("helvetica")
    for page in pages:
        pdf.add_page()
        pdf.multi_cell(0, text=page, align="L") if page else pdf.image(io.BytesIO(picture()))
    return pdf


def test_hyphenation_costs_no_evidence(detect, wm, tmp_path):
    words = marked_text(wm, 9, 120).split()
    broken = [f"{word[:3]}-\n{word[3:]}" if len(word) > 5 else word for word in words]
    pdf_of(" ".join(broken)).output(tmp_path / "a.pdf")
    assert only((tmp_path / "a.pdf").read_bytes(), "a.pdf").text.split() == words
    assert detect(tmp_path / "a.pdf").rows[0]["identity"] == "0x9"


@pytest.mark.parametrize(
    ("printed", "written"),
    [
        ("an exam-\nple, then", "an example,\nthen"),
        ("an exam\xad\nple", "an example\n"),
        ("an example, an exam -\nple", "an example, an example\n"),
        ("to co-op, a co-\nop", "to co-op, a co-op\n"),
        ("well known, well-\nknown", "well known, well-known\n"),
        ("anti-\nAmerican", "anti-American\n"),
        ("a dash -\nthen 1990-\n1995", "a dash -\nthen 1990-\n1995"),
    ],
)
def test_which_hyphens_stay(printed, written):
    assert unhyphenated(printed) == written


def test_pages_with_no_text_layer_are_counted(cli, key_file, detect, tmp_path):
    pdf_of("One", None, "Three", None).output(path := tmp_path / "a.pdf")
    gap = "2 of 4 pages with no text layer (2, 4)"
    assert detect(path).rows[0]["unread"] == [gap]
    assert f"Partly unread: {gap}" in cli("detect", "--key", key_file, "--html", tmp_path / "r.html", path).out
    assert gap in (tmp_path / "r.html").read_text()
    assert "2 of 2 pages have no text layer" in only(bytes(pdf_of(None, None).output()), "a.pdf").error


def test_a_scan_with_a_stamp_comments_and_attachments():
    pdf = pdf_of("Stamp")
    pdf.image(io.BytesIO(picture()))
    pdf.text_annotation(1, 1, "Comment")
    pdf.embed_file(bytes=b"Attached", basename="a.txt")
    extract = only(bytes(pdf.output()), "a.pdf")
    assert (extract.text.split(), extract.unread) == (["Stamp", "Comment", "Attached"], ("1 picture",))


@pytest.mark.parametrize("algorithm", ["RC4-128", "AES-256"])
def test_encryption(algorithm):
    def locked(password):
        writer = pypdf.PdfWriter(clone_from=io.BytesIO(pdf_of("Words").output()))
        writer.encrypt(password, "owner", algorithm=algorithm)
        writer.write(file := io.BytesIO())
        return only(file.getvalue(), "a.pdf")

    assert locked("secret").error.startswith("It is encrypted")
    assert locked("").text == "Words"


def test_a_page_that_is_damaged_halfway_is_reported():
    data = bytearray(pdf_of("Sound", human_words(200)).output())
    end = data.rindex(b"endstream")
    data[end - 300 : end - 200] = b"\xff" * 100
    extract = only(bytes(data), "a.pdf")
    assert extract.text.startswith("Sound")
    assert re.search(r"1 of 2 pages with damage \(2\)|would not decode", str(extract.unread))


def test_a_page_that_is_gone_is_reported():
    data = bytes(pdf_of("One", "Two").output()).replace(b"\n5 0 obj", b"\n       ")
    assert only(data, "a.pdf").unread == ("1 of 2 pages, which are missing",)
