import pickle

import openpyxl
import pytest

from dlm_wm import WatermarkError
from dlm_wm.files.candidates import read_candidates
from dlm_wm.files.lists import read_prompts
from tests.synthetic import marked_text

pytestmark = pytest.mark.filterwarnings("ignore:.*columns")


def names(wm, path, identity):
    """Through a pickle, as a scan's workers get them."""
    candidates = pickle.loads(pickle.dumps(read_candidates(path, 32)))
    number = wm.identity_of(identity) if isinstance(identity, str) else identity
    found = wm.detect(marked_text(wm, number, 60, 0.8), candidates=candidates, spans=False)
    assert found.identity is not None
    return list(found.names)


@pytest.mark.parametrize(
    ("content", "identity", "expected"),
    [
        ("name,email\nBob,b@x.org\nAda,a@x.org\n", "Ada", ["Ada"]),
        ("name,email\nBob,b@x.org\nAda,a@x.org\n", "a@x.org", ["a@x.org"]),
        ('sep=;\nStaff\n\nId;Name;\n1;"Lovelace; Ada";\n;;\n', "Lovelace; Ada", ["Lovelace; Ada"]),
        ("Bob\t1\nAda\t2\n", "Ada", ["Ada"]),
        ("Bob; Ada; Cy", "Ada", ["Ada"]),
        ('"Bob"\n"Lovelace, Ada"\n', "Lovelace, Ada", ["Lovelace, Ada"]),
        ("Babbage, Charles\nLovelace, Ada\n", "Lovelace, Ada", ["Lovelace, Ada"]),
        ("\"Bob\n'Ada',\n", "Ada", ["Ada"]),
        ('name,identity\n"Ada\nKing",0x2A\nBob,0x1\n', 42, ["Ada King"]),
        ("First name,Last name\nAda,Lovelace\n", "Ada Lovelace", ["Ada Lovelace"]),
        ('["Bob", "Ada"]', "Ada", ["Ada"]),
        ('{"name": "Bob"}\n{"name": "Ada"}', "Ada", ["Ada"]),
        ("user\nAda\n", "user", ["user"]),
        ("identity\nC0FFEE\n12ab\n", 0xC0FFEE, ["C0FFEE"]),
        ("c0ffee\n00123456\n", 0x123456, ["00123456"]),
        ("Ada\ndeadbeef\nBob\n", 0xDEADBEEF, ["deadbeef"]),
        ("Bob,0x1\nAda,0xC0FFEE\n", 0xC0FFEE, ["Ada"]),
        ("Ada 0xC0FFEE\n", 0xC0FFEE, ["Ada"]),
        ("Bob;0xC0FFEE\nAda;0xC0FFEE\n", 0xC0FFEE, ["Bob", "Ada"]),
        ("Bob,00beef12\nAda,00c0ffee\n", 0xC0FFEE, ["Ada"]),
        ("team,name,identity\nSales,Ada,42\n", 42, ["Ada"]),
        ("Staff,Details\nname,identity\nAda,４２\n", 42, ["Ada"]),
        ("name,id\nAda\xa0King,1\n", "Ada King", ["Ada King"]),
        ('"1,234,567"\n42.0\n', 1234567, ["1234567"]),
        # Nobody is named for a row number, a room, or a name that happens to be hex.
        ("id,name\n1,Bob\n2,Ada\n", 2, ["2"]),
        ("Bob,A1\nAda,B2\n", 0xB2, ["B2"]),
        ("Ada\nAbe\n", 0xADA, []),
    ],
)
def test_candidates_as_spreadsheets_save_them(wm, tmp_path, content, identity, expected):
    (tmp_path / "list.csv").write_text(content, encoding="utf-8-sig")
    assert names(wm, tmp_path / "list.csv", identity) == expected


def test_candidates_in_a_workbook(wm, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Name", "Identity"])
    book.active.append(["Ada", 42])
    book.save(tmp_path / "list.xlsx")
    assert names(wm, tmp_path / "list.xlsx", 42) == ["Ada"]


def test_how_a_list_was_read_is_said(tmp_path):
    path = tmp_path / "list.csv"
    path.write_text("Lovelace, Ada\n")
    with pytest.warns(UserWarning, match="2 columns. Every cell is taken as a candidate, and so is each whole line"):
        assert read_candidates(path, 32) == ["Lovelace", "Ada", "Lovelace, Ada"]
    path.write_text("Ada\n3.73593E+09\n")
    with pytest.raises(WatermarkError, match=r"Line 2 .* rounded"):
        read_candidates(path, 32)


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.csv", 'id;Prompt\n1;"One; ""two"""\n2;Three\n'),
        ("a.json", '["One; \\"two\\"",\n"Three"]'),
        ("a.json", '[{"text": "One; \\"two\\""}, {"text": "Three"}]'),
    ],
)
def test_prompts_in_a_table(tmp_path, name, content):
    (tmp_path / name).write_text(content)
    assert read_prompts(tmp_path / name) == ['One; "two"', "Three"]


@pytest.mark.parametrize(("content", "cause"), [("id,prompt\n", "no rows"), ("id,prompt\n1,\n", "is empty")])
def test_a_header_is_never_a_prompt(tmp_path, content, cause):
    (tmp_path / "a.csv").write_text(content)
    with pytest.raises(WatermarkError, match=cause):
        read_prompts(tmp_path / "a.csv")


def test_lists_say_when_a_letter_is_in_doubt(tmp_path):
    path = tmp_path / "prompts.txt"
    path.write_bytes(b"One \nTwo\x00\n")
    assert read_prompts(path) == ["One", "Two\x00"]
    for data, doubt in (("Zoë".encode("cp1252"), "read as cp1252"), ("ééé\n".encode() + b"Zo\xeb", "Line 2")):
        path.write_bytes(data)
        with pytest.warns(UserWarning, match=doubt):
            read_prompts(path)
    path.write_text("{\\rtf1 One}")
    with pytest.raises(WatermarkError, match="not plain text"):
        read_prompts(path)


@pytest.mark.parametrize(
    ("content", "source", "expected"),
    [
        ("name,identity\nAda,{0:#x}\nBob,0x1\n", "Ada", ["Ada"]),
        ("name,identity\nAda,{0}\n", "Ada", ["Ada"]),
        ("Ada,{0}\n", "Ada", ["Ada"]),
        ("Ada\t{0:08x}\nBob\t00beef12\n", "Ada", ["Ada"]),
        ("id,name,identity\n{0},Ada,{0:#x}\n", "Ada", ["Ada"]),
        ("name,email,identity\nAda,a@x.org,{0:#x}\n", "a@x.org", ["a@x.org"]),
        ("First name,Last name,identity\nAda,King,{0:#x}\n", "Ada King", ["Ada King"]),
        ('[{{"name": "Ada", "identity": "{0:#x}"}}]', "Ada", ["Ada"]),
        ("Zoë\nZoe\u0308\n", "Zoë", ["Zoë"]),
        ("name,identity\nBob,{0:#x}\nAda,{0:#x}\n", "Ada", ["Bob", "Ada"]),
    ],
)
def test_nobody_collides_with_the_identity_derived_from_her_name(wm, tmp_path, content, source, expected):
    (tmp_path / "list.csv").write_text(content.format(wm.identity_of(source)), encoding="utf-8")
    assert names(wm, tmp_path / "list.csv", source) == expected
    assert len(wm.detector(candidates=read_candidates(tmp_path / "list.csv", 32)).collisions) == len(expected) - 1
