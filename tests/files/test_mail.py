import base64
import mailbox
from email.message import EmailMessage

import docx
import pytest

from tests.files.builders import PROSE, only, picture, read, saved, texts, zipped

RUSSIAN = "В прошлом году он переехал в Самару"


def message(body, **options):
    mail = EmailMessage()
    mail["From"], mail["Subject"] = "a@example.org", "Notes"
    mail.set_content(body, **options)
    return mail


def raw(body, headers):
    return f"MIME-Version: 1.0\n{headers}\n\n".encode() + body


def test_no_transfer_encoding_loses_evidence(detect, text, tmp_path):
    (tmp_path / "a.txt").write_text(text)
    for how in ("base64", "quoted-printable", "8bit"):
        (tmp_path / f"{how}.eml").write_bytes(message(text, cte=how).as_bytes())
    rows = detect(tmp_path / "a.txt", *tmp_path.glob("*.eml")).rows
    assert rows[0]["identity"] == "0x9"
    assert [row | {"source": ""} for row in rows] == [rows[0] | {"source": ""}] * 4


@pytest.mark.parametrize(
    ("body", "codec", "label"),
    [
        (PROSE, "cp1252", "iso-8859-1"),
        (PROSE, "utf-8", "us-ascii"),
        (PROSE, "utf-8", "iso-8859-1"),
        (PROSE, "utf-16", "utf-16"),
        (PROSE, "utf-7", "unicode-1-1-utf-7"),
        (RUSSIAN, "koi8-r", "KOI8-R"),
        (RUSSIAN, "cp1251", "windows-1251"),
        ("今日は天気がいいですね", "iso2022_jp", "ISO-2022-JP"),
        ("今日は天気がいいですね", "utf-16-be", "UTF-16BE"),
        ("朱镕基说今天天气很好", "gbk", "gb2312"),
        ("오늘은 날씨가 좋습니다", "cp949", "ks_c_5601-1987"),
        ("วันนี้อากาศดี", "cp874", "windows-874"),
    ],
    ids=lambda value: value[:10],
)
def test_charsets(body, codec, label):
    headers = f"Content-Type: text/plain; charset={label}\nContent-Transfer-Encoding: BASE64 "
    assert only(raw(base64.encodebytes(body.encode(codec)), headers), "a.eml").text == body


def test_mail_is_known_under_any_name_and_however_it_was_saved():
    mail = message(PROSE, cte="base64").as_string()
    for data in (mail, "\ufeff\n" + mail, mail.encode("utf-16"), mail.replace("\n", "\r"), mail.replace("\n", "\r\n")):
        assert texts(data, "a.txt") == {"a.txt!part1.txt": PROSE}
    letter = f"From: Ada\nTo: Bob\n\n{PROSE}"
    assert texts(letter, "a.txt") == {"a.txt": letter}


def test_the_source_names_the_message_and_the_part(tmp_path):
    document = docx.Document()
    document.add_paragraph("Attached")
    mail = message("Plain")
    mail.add_alternative("<p>Rich</p>", subtype="html")
    mail.add_attachment(saved(document), "application", "octet-stream", filename="résumé.docx")
    mail.add_attachment(zipped({"a.txt": "Zipped"}), "application", "zip", filename="a.zip")
    mail.add_attachment(message("Forwarded", cte="base64"))
    mail.add_attachment(picture(), "image", "png", filename="logo.png")
    mail.add_attachment(bytes(range(256)), "application", "octet-stream", filename="a.bin")
    box = mailbox.mbox(tmp_path / "box")
    box.add(message("One\n\nFrom here: on"))
    box.add(mail)
    box.close()
    *good, bad = read((tmp_path / "box").read_bytes(), "box")
    assert [(each.source, each.text.strip(), each.unread) for each in good] == [
        ("box:1!part1.txt", "One\n\nFrom here: on", ()),
        ("box:2!part1.txt", "Plain", ("1 picture (part6/logo.png)",)),
        ("box:2!part2.html", "Rich", ()),
        ("box:2!part3/résumé.docx", "Attached", ()),
        ("box:2!part4/a.zip!a.txt", "Zipped", ()),
        ("box:2!part5.eml!part1.txt", "Forwarded", ()),
    ]
    assert (bad.source, "not text" in bad.error) == ("box:2!part7/a.bin", True)


def test_mail_that_bends_the_standard():
    in_base64 = "Content-Transfer-Encoding: base64"
    chunks = base64.encodebytes(b"One ") + base64.encodebytes(b"two") + f"-- The list says: {PROSE}".encode()
    assert list(texts(raw(chunks, in_base64), "a.eml").values()) == ["One two", f"-- The list says: {PROSE}"]
    inner = base64.encodebytes(message(PROSE, cte="base64").as_bytes())
    assert only(raw(inner, f"Content-Type: message/rfc822\n{in_base64}"), "a.eml").text.strip() == PROSE
    flowed = raw(b"> One  \n> tw \n> o\nEnd", "Content-Type: text/plain; format=flowed; delsp=yes")
    assert only(flowed, "a.eml").text == "> One two\nEnd"
    assert PROSE in texts(f"Subject: {PROSE}\n\nHi", "a.eml").values()


@pytest.mark.parametrize(
    ("body", "headers", "said"),
    [
        (b"abc", "Content-Transfer-Encoding: x-secret", "'x-secret', is unknown"),
        (b"abc", "Content-Type: application/pkcs7-mime", "encrypted"),
        (b"--b\n\nabc\n--b--", "Content-Type: multipart/encrypted; boundary=b", "encrypted"),
        (b"--b\n\nabc\n", "Content-Type: multipart/mixed; boundary=b", "cut off"),
        (b"--c\n\n" + base64.encodebytes(PROSE.encode() * 2), "Content-Type: multipart/mixed; boundary=b", "base64"),
        (b"caf\xe9", "Content-Type: text/plain; charset=x-mine", "unknown charset"),
        (base64.b64encode(picture()), "Content-Type: image/png\nContent-Transfer-Encoding: base64", "1 picture"),
    ],
    ids=range(7),
)
def test_what_cannot_be_read_is_named(body, headers, said):
    assert said in str([(each.error, each.unread) for each in read(raw(body, headers), "a.eml")])
