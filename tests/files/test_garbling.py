import codecs
import io
import json
import random
import string

import docx
import pypdf
import pytest
from pypdf.generic import ArrayObject, DecodedStreamObject, DictionaryObject, NameObject

from dlm_wm.service.answers import answer
from dlm_wm.service.content import PastedText, Upload
from dlm_wm.service.limits import Refusal
from tests.files.builders import PROSE, only, saved, zipped
from tests.synthetic import marked_text

ENGLISH = f"{PROSE} They said that the boats were late, and that this was not the first time. " * 3
RUSSIAN = "Мы долго шли вдоль стены и смотрели, как чайки дерутся из-за рыбы, которую выбросили с лодок. " * 4
JAPANESE = "フェリーが出るまでカフェは開かなかったので、私たちは岸壁を歩きながらカモメを眺めていた。" * 4


def shifted(text, by, space=" "):
    return "".join(space if each == " " else chr(ord(each) + by) for each in text)


def numbered(text, first):
    """As a subset font numbers its glyphs."""
    return text.translate({ord(each): first + place for place, each in enumerate(dict.fromkeys(text))})


_random = random.Random(0)
GARBAGE = {
    "glyph ids": shifted(ENGLISH, -29, "\x03"),
    "glyph ids with spaces": shifted(ENGLISH, -29),
    "subset font": numbered(ENGLISH, 33),
    "private use": shifted(ENGLISH, 0xE000),
    "CJK glyph ids": "".join(chr(_random.randrange(0x370, 0x1000)) for _ in range(300)),
    "cids": "".join(f"(cid:{ord(each) - 29})" for each in ENGLISH),
    "UTF-8 as cp1252": RUSSIAN.encode().decode("cp1252", "replace"),
    "UTF-8 as cp1251": JAPANESE.encode().decode("cp1251", "replace"),
    "cp1251 as cp1252": RUSSIAN.encode("cp1251").decode("cp1252"),
    "ASCII as UTF-16": ENGLISH.encode().decode("utf-16-le", "ignore"),
    "question marks": RUSSIAN.encode("ascii", "replace").decode(),
    "ROT13": codecs.encode(ENGLISH, "rot13"),
    "random": " ".join("".join(_random.choices(string.ascii_lowercase, k=5)) for _ in range(200)),
}
REAL = {
    "English": ENGLISH,
    "capitals": ENGLISH.upper(),
    "look-alikes": ENGLISH.translate(str.maketrans("aeop", "аеοр")),
    "zero-width": "\u200b".join(ENGLISH),
    "Russian": RUSSIAN,
    "Japanese": JAPANESE,
    "Korean": "배가 떠날 때까지 카페가 문을 열지 않아서 우리는 방파제를 따라 걸으며 갈매기를 구경했다. " * 4,
    "Vietnamese": "Chúng tôi đi dọc bờ kè và ngắm những con mòng biển giành nhau mấy thứ thuyền đã vứt đi. " * 4,
    "Czech": "Strč prst skrz krk, řekl, a čtvrthrst zrn zmizela v trávě před přístavní zdí. " * 4,
    "Arabic": "مشينا على طول الجدار وشاهدنا النوارس تتشاجر على ما ألقته القوارب ذلك الصباح. " * 4,
    "Hindi": "हम दीवार के साथ चलते रहे और नावों से फेंकी मछलियों पर लड़ते पक्षियों को देखते रहे। " * 4,
    "Thai": "เราเดินไปตามกำแพงและดูนกนางนวลแย่งปลาที่เรือทิ้งไว้เมื่อเช้านี้ " * 4,
    "a language menu": "Deutsch Русский Ελληνικά العربية हिन्दी 日本語 한국어 ภาษาไทย עברית ქართული " * 3,
    "code": "if (!x && y[\"k\"] % 2) { return *p++ + f('#', $z); }\n" * 9,
    "assembler": "ldr r0, [sp, #4]\ncmp r0, r1\nbl fn\nstr r2, [r3]\n" * 9,
    "a table": "".join(f"│ {n:>4} │ ${n * 37.5:,.2f} │ {n * 7919:08x} │ ({n}%) │\n" for n in range(30)),
    "bullets from a symbol font": "\uf0b7 Tea\n\uf0b7 Jam\n\uf0a7 Oil\n" * 9,
    "a coloured log": "\x1b[32mok\x1b[0m \x1b[1m3\x1b[0m\n" * 20,
}


@pytest.mark.parametrize("kind", GARBAGE)
def test_text_that_is_not_language_is_unread(kind):
    extract = only(json.dumps({"text": GARBAGE[kind]}), "a.jsonl")
    assert extract.garbled.startswith("Its text is not language")
    assert "not language" in extract.unread[-1]


@pytest.mark.parametrize("kind", REAL)
def test_real_text_is_read(kind):
    extract = only(REAL[kind], "a.txt")
    assert (extract.text, extract.unread, extract.garbled, extract.error) == (REAL[kind], (), None, None)


def test_every_format_is_checked():
    text = GARBAGE["glyph ids with spaces"].replace("\\", "|")
    document = docx.Document()
    document.add_paragraph(text := "".join(filter(str.isprintable, text)))
    files = {"a.txt": text, "a.docx": saved(document), "a.csv": f'text\n"{text}"', "a.eml": f"Subject: x\n\n{text}"}
    files |= {"a.zip": zipped({"a.txt": text}), "a.rtf": f"{{\\rtf1 {text}}}"}
    assert {name: bool(only(data, name).garbled) for name, data in files.items()} == dict.fromkeys(files, True)


def test_a_garbled_passage_leaves_the_rest_read():
    extract = only(ENGLISH * 4 + GARBAGE["UTF-8 as cp1251"] * 2, "a.txt")
    assert extract.garbled is None
    assert any("not language (letters decoded in the wrong encoding)" in gap for gap in extract.unread)


def identity_h_pdf(codes):
    """One page in a font that has two-byte codes, and no map from them to Unicode."""

    def dictionary(**entries):
        return DictionaryObject(
            {NameObject(f"/{k}"): NameObject(v) if isinstance(v, str) else v for k, v in entries.items()}
        )

    writer = pypdf.PdfWriter()
    page = writer.add_blank_page(600, 800)
    glyphs = dictionary(Type="/Font", Subtype="/CIDFontType2", BaseFont="/X", CIDToGIDMap="/Identity")
    font = dictionary(Type="/Font", Subtype="/Type0", BaseFont="/X", Encoding="/Identity-H")
    font[NameObject("/DescendantFonts")] = ArrayObject([glyphs])
    page[NameObject("/Resources")] = dictionary(Font=dictionary(F=font))
    stream = DecodedStreamObject()
    stream.set_data(f"BT /F 9 Tf 9 700 Td <{codes.encode('utf-16-be').hex()}> Tj ET".encode())
    page.replace_contents(stream)
    writer.write(file := io.BytesIO())
    return file.getvalue()


@pytest.mark.parametrize("codes", [shifted(ENGLISH, -29, "\x03"), shifted(JAPANESE, 0x2000), numbered(RUSSIAN, 0x410)])
def test_a_pdf_font_with_no_map_to_unicode_is_unread(codes):
    extract = only(identity_h_pdf(codes), "a.pdf")
    assert extract.unread == ("1 of 1 pages with a font that yields no letters (1)",)
    assert "Run OCR" in extract.garbled


def test_a_pdf_font_whose_codes_are_unicode_is_read():
    extract = only(identity_h_pdf(ENGLISH), "a.pdf")
    assert (extract.text, extract.unread, extract.garbled) == (ENGLISH, (), None)


def test_garbage_is_an_error_and_never_not_found(detect, tmp_path):
    (tmp_path / "a.pdf").write_bytes(identity_h_pdf(GARBAGE["glyph ids"]))
    result = detect(tmp_path / "a.pdf")
    assert (result.code, result.rows[0]["watermarked"]) == (2, None)
    assert "not language" in result.rows[0]["error"]


def test_a_mark_beside_garbage_is_still_read(detect, wm, tmp_path):
    (tmp_path / "a.txt").write_text(f"{GARBAGE['ROT13'] * 8}\n{marked_text(wm, 9, 120)}", encoding="utf-8")
    (row,) = detect(tmp_path / "a.txt").rows
    assert row["identity"] == "0x9"
    assert "not language" in row["unread"][0]


@pytest.mark.parametrize(
    "content", [PastedText(GARBAGE["cids"]), Upload(identity_h_pdf(GARBAGE["glyph ids"]), "a.pdf")]
)
def test_the_service_has_no_verdict_to_sign_for_garbage(wm, content):
    with pytest.raises(Refusal, match="not language"):
        answer(wm.detector(), content, 100_000, operator=False)
