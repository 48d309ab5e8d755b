import docx
import openpyxl
import pptx
import pytest
from docx.oxml import parse_xml

from tests.files.builders import PROSE, only, picture, saved, texts, zipped
from tests.synthetic import marked_text

W = 'xmlns:w="http://schemas.openxmlformats.org/wordprocessingml/2006/main"'
ODF = " ".join(f'xmlns:{name}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"' for name in ("office", "text"))


def lines(data, name):
    extract = only(data, name)
    assert (extract.error, extract.unread) == (None, ())
    return [line.strip() for line in extract.text.split("\n") if line.strip()]


def run(text, tag="t"):
    return f'<w:r><w:{tag} xml:space="preserve">{text}</w:{tag}></w:r>'


def test_a_docx_with_comments_headers_notes_and_deletions():
    document = docx.Document()
    document.add_comment(document.add_paragraph("Body").runs, "Comment")
    document.sections[0].header.paragraphs[0].text = "Header"
    document.sections[0].footer.paragraphs[0].text = "Footer"
    edit = f"{run('A ')}<w:del>{run('former', 'delText')}</w:del><w:ins>{run('new')}</w:ins>{run(' word')}"
    document.element.body.insert(1, parse_xml(f"<w:p {W}>{edit}</w:p>"))
    data = zipped({"word/footnotes.xml": f"<w:footnotes {W}><w:p>{run('Note')}</w:p></w:footnotes>"}, saved(document))
    assert lines(data, "a.docx") == ["Body", "A new word", "A former word", "Comment", "Footer", "Note", "Header"]


def test_a_mark_that_tracked_changes_have_written_over_is_found(detect, wm, tmp_path):
    words = marked_text(wm, 9, 120).split()
    edits = "".join(f"<w:del>{run(f' {old}', 'delText')}</w:del><w:ins>{run(' new')}</w:ins>" for old in words)
    (tmp_path / "a.docx").write_bytes(zipped({"word/document.xml": f"<w:document {W}><w:p>{edits}</w:p></w:document>"}))
    assert detect(tmp_path / "a.docx").rows[0]["identity"] == "0x9"


def test_embedded_files_are_read_or_named():
    parts = {
        "word/document.xml": f"<w:document {W}/>",
        "word/chunk.html": "<p>Pasted</p>",
        "word/comments.xml": "<cut",
        "word/embeddings/a.bin": bytes(range(256)),
        "word/media/a.png": picture(),
    }
    extract = only(zipped(parts), "a.docx")
    assert extract.text == "Pasted"
    assert extract.unread == (
        "the damaged part word/comments.xml",
        "1 picture",
        "word/embeddings/a.bin (It is not text, or not a format known here)",
    )


def test_slides_in_order_with_notes_and_comments():
    deck = pptx.Presentation()
    for number in range(11):
        slide = deck.slides.add_slide(deck.slide_layouts[0])
        slide.shapes.title.text = f"Slide {number}"
    slide.notes_slide.notes_text_frame.text = "Spoken"
    data = zipped({"ppt/comments/a.xml": '<cmLst xmlns="p"><cm><text>Comment</text></cm></cmLst>'}, saved(deck))
    assert lines(data, "a.pptx") == [*(f"Slide {number}" for number in range(11)), "Comment", "Spoken"]


def test_a_workbook_whole_or_by_rows():
    book = openpyxl.Workbook()
    for row in (["Export"], ["Id", "Body"], [1, "One_x000D_\nline"], [], [2, PROSE]):
        book.active.append(row)
    book.active["A1"].comment = openpyxl.comments.Comment("Comment", "Ada")
    hidden = book.create_sheet("Hidden")
    hidden["A1"], hidden.sheet_state = "Secret", "hidden"
    assert set(lines(saved(book), "a.xlsx")) == {"Export", "Id", "Body", "One", "line", PROSE, "Secret", "Comment"}
    rows = texts(saved(book), "a.xlsx", "body")
    assert "no field 'other'" in only(saved(book), "a.xlsx", "other").error
    assert rows == {"a.xlsx!Sheet:1": "One\nline", "a.xlsx!Sheet:2": PROSE}


def test_open_document():
    body = """<text:changed-region text:id="a"><text:deletion><text:p>former</text:p></text:deletion>
    </text:changed-region><text:h>Title</text:h><text:p>A<text:s/><text:change text:change-id="a"/><text:change-start
    text:change-id="b"/>new<text:change-end text:change-id="b"/> wo<office:annotation><creator>Ada</creator><text:p
    >Comment</text:p></office:annotation><text:span>r</text:span>d<text:note><text:note-citation>1</text:note-citation
    ><text:note-body><text:p>Note</text:p></text:note-body></text:note></text:p>"""
    xml = f'<?xml version="1.0"?><office:document {ODF}>{{}}</office:document>'
    parts = {"mimetype": "a", "content.xml": xml.format(body), "styles.xml": xml.format("<text:p>Header</text:p>")}
    expected = ["Title", "A new word", "Comment", "Note", "A former word"]
    assert lines(zipped(parts), "a.odt") == [*expected, "Header"]
    assert lines(parts["content.xml"], "a.fodt") == expected


def test_an_epub_in_reading_order():
    items = '<item id="a" href="a.xhtml"/><item id="b" href="b%20c.xml"/><itemref idref="b"/><itemref idref="a"/>'
    parts = {
        "META-INF/container.xml": '<container><rootfile full-path="O/p.opf"/></container>',
        "O/p.opf": f"<package>{items}</package>",
        "O/a.xhtml": "<html><title/><p>Second</p></html>",
        "O/b c.xml": "<p>First</p>",
        "O/notes.html": "<p>Outside the spine</p>",
    }
    assert lines(zipped(parts), "a.epub") == ["First", "Second", "Outside the spine"]


def test_rtf():
    source = (
        rb"{\rtf1\ansi\ansicpg1252{\fonttbl{\f0\fcharset0 Arial;}{\f1\fcharset204 Arial;}}{\header Header}"
        rb"Caf\'e9 \{wo{\*\annotation Comment}r{\b d}{\footnote Note}\} {\f1 \'e4\'e0} \u-10179?\u-8704?\par "
        rb'{\field{\*\fldinst HYPERLINK "x"}{\fldrslt Link}} '
        rb"{\deleted gone}{\shp{\*\shpinst{\sp{\sn a}}{\shptxt Box}}}}"
    )
    assert lines(source, "a.doc") == ["Café {word} да 😀", "Link gone", "Header", "Comment", "Note", "Box"]
    assert lines(source.decode().encode("utf-16"), "a.rtf") == lines(source, "a.rtf")
    cut = only(rb"{\rtf1 One {\pict\bin3 }}}} two {\footnote Note} {\i three", "a.rtf")
    assert cut.text.split() == ["One", "two", "three", "Note"]
    assert cut.unread == ("1 picture", "its end, which is cut off")
    assert only(rb"{\rtf1 One \*\lost its brace} two}", "a.rtf").unread == ("whatever its stray braces hide",)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + "EncryptedPackage".encode("utf-16-le"), "encrypted"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", "Save it as DOCX"),
        (zipped({"mimetype": "a", "content.xml": "a", "META-INF/manifest.xml": "<encryption-data/>"}), "encrypted"),
        (zipped({"META-INF/container.xml": "<a/>", "META-INF/encryption.xml": '<a URI="a.xhtml"/>'}), "encrypted"),
        (zipped({"word/document.xml": '<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>'}), "entities"),
        (zipped({"word/document.xml": "<cut"}), "not a readable DOCX"),
    ],
    ids=range(6),
)
def test_refusals_name_the_cause(data, cause):
    assert cause in only(data, "a.docx").error


BODY = f"<office:document-content {ODF}><text:p>Body</text:p></office:document-content>"
DTD = (
    '<?xml version="1.0"?>\n<!DOCTYPE library:libraries PUBLIC "-//OpenOffice.org//DTD OfficeDocument 1.0//EN" "l.dtd">'
)
LOCKED = '<m:file-entry m:full-path="{}"><m:encryption-data/></m:file-entry>'


@pytest.mark.parametrize(
    "parts",
    [
        {"Basic/script-lc.xml": f"{DTD}<libraries/>", "Basic/Standard/Module1.xml": f"{DTD}<module>Sub Main</module>"},
        {"Object 1/content.xml": f"{DTD}<math/>"},
        {"content.xml": DTD + BODY},
        {"Dialogs/dialog-lc.xml": "<cut", "Media/a.mp3": bytes(range(256)), "[trash]/0.dat": bytes(99)},
        {
            "Basic/Secret/Module1.pba": bytes(range(256)),
            "META-INF/manifest.xml": LOCKED.format("Basic/Secret/Module1.pba"),
        },
    ],
)
def test_parts_that_hold_no_text_do_not_decide(parts):
    assert lines(zipped({"mimetype": "x", "content.xml": BODY} | parts), "a.odt") == ["Body"]


def test_a_side_part_that_is_refused_leaves_the_body_read():
    parts = {"mimetype": "x", "content.xml": BODY, "meta.xml": '<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>'}
    parts |= {"styles.xml": bytes(range(256)), "META-INF/manifest.xml": LOCKED.format("styles.xml")}
    extract = only(zipped(parts), "a.odt")
    assert (extract.text, extract.unread) == ("Body", ("the damaged part meta.xml", "the encrypted part styles.xml"))
