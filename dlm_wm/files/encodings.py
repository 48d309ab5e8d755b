"""From bytes to text, in the encodings that people save."""

import codecs
import re

from dlm_wm.errors import WatermarkError

_MARKS = {
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_OTHER_SCRIPTS = ["cp1251", "cp1253", "cp1255", "cp1256", "cp874", "gb18030", "cp932", "cp949", "cp950"]
# Statistical detectors confuse the Latin code pages on short texts. One language's letters tell them apart.
_ALPHABETS = {
    "cp1252": ("àâçéèêëîïôùûüœ", "äöüßé", "áéíñóúü", "àèéìòù", "áàâãçéêíóôõú", "åäöæøé", "áðéíóúýþæö"),
    "cp1250": ("ąćęłńóśźż", "áčďéěíňóřšťúůýžäĺľôŕ", "áéíóöőúüű", "čćđšž", "ăâîşţ"),
    "cp1254": ("çğıöşüâ",),
    "cp1257": ("ąčęėįšųūž", "āčēģīķļņšūž", "äöõüšž"),
}
_NOT_TEXT = re.compile("[\x00-\x06\x0e-\x19\x1c-\x1f]")
# A label is read as browsers read it: as the wider set that programs really write under that name.
_WIDER = {
    "iso8859-1": "cp1252",
    "iso8859-9": "cp1254",
    "tis-620": "cp874",
    "gb2312": "gb18030",
    "gbk": "gb18030",
    "shift_jis": "cp932",
    "euc_kr": "cp949",
    "big5": "cp950",
}
SAMPLE = 1 << 18


def check_encoding(encoding: str | None) -> None:
    try:
        b" ".decode(encoding or "ascii", "replace")
    except (LookupError, ValueError):
        raise WatermarkError(f"Unknown encoding {encoding!r}. Try a name such as utf-8 or cp1252.") from None


def charset_codec(label: str) -> str | None:
    """The codec for a charset that a file declares, or None if the label says nothing of use."""
    label = re.sub(r"^x-|(?<=8859-[68])-[ie]$|^unicode-1-1-", "", label.strip().lower())
    try:
        name = codecs.lookup(re.sub(r"^windows-?|^cp-", "cp", label).replace("cp31j", "cp932")).name
        b" ".decode(name, "replace")
    except (LookupError, ValueError):
        return None
    return None if name in ("ascii", "punycode") else _WIDER.get(name, name)


def unicode_encoding(head: bytes) -> str | None:
    """The encoding that a byte-order mark announces, or UTF-16 where its zero bytes give it away."""
    marked = next((name for mark, name in _MARKS.items() if head.startswith(mark)), None)
    even, odd = head[:SAMPLE:2].count(0), head[1:SAMPLE:2].count(0)
    if marked or max(even, odd) <= 2 + 8 * min(even, odd) + min(len(head), SAMPLE) // 50:
        return marked
    return "utf-16-le" if odd > even else "utf-16-be"


def guess_encoding(data: bytes, declared: str | None = None) -> str:
    if encoding := unicode_encoding(data):
        return encoding
    if declared and declared.startswith(("iso2022", "utf-7", "hz")) and data.isascii():  # these pass for UTF-8
        return declared
    text = data.decode(errors="replace")
    broken = text.count("\ufffd") - data.count("\ufffd".encode())
    sound = len(text) - len(text.encode("ascii", "ignore")) - broken
    if not broken or sound > 2 * broken:  # UTF-8, perhaps cut or damaged in places
        return "utf-8"
    if declared and not declared.startswith("utf"):
        return declared

    sample = data[max(0, text.index("\ufffd") - 100) :][:SAMPLE]
    high = len(re.findall(rb"[\x80-\xff]", sample))
    if 2 * sum(map(len, re.findall(rb"[\x80-\xff]{3,}", sample))) > max(high, 8):  # whole words of another script
        from charset_normalizer import from_bytes

        best = from_bytes(sample[: sample.rfind(b" ") + 1 or None], cp_isolation=_OTHER_SCRIPTS).best()
        return best.encoding if best else "cp1252"

    in_words = b"".join(re.findall(rb"(?<=[A-Za-z])[\x8a-\x8f\x9a-\x9f\xa1-\xff]", sample))
    if len(in_words) < 4 + len(sample) // 200:  # a few foreign names in English
        return "cp1252"

    def fit(page: str) -> int:
        letters = in_words.decode(page, "replace").lower()
        return max(sum(map(letters.count, alphabet)) for alphabet in _ALPHABETS[page])

    return max(_ALPHABETS, key=fit)


def doubt_about(guess: str) -> tuple[str, ...]:
    """A phrase for `Extract.unread`. A wrong Latin page spoils a few letters, but a wrong script spoils them all."""
    if guess not in _OTHER_SCRIPTS:
        return ()
    return (f"its letters, if the guess {guess} is wrong (see --encoding)",)


def decode(data: bytes, encoding: str | None = None) -> str:
    """Text with no byte-order mark, and one kind of line ending."""
    text = data.decode(encoding or guess_encoding(data), "replace").removeprefix("\ufeff")
    head = text[:4096]
    if len(_NOT_TEXT.findall(head)) > 2 + len(head) // 50:
        raise WatermarkError("It is not text, or not a format known here. Save it as text, HTML, DOCX or PDF.")
    return plain_lines(text)


def plain_lines(text: str) -> str:
    return text.replace("\r\n", "\n").replace("\r", "\n")
