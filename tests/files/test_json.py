import json

import pyarrow.parquet
import pytest

from dlm_wm.files.documents import documents
from dlm_wm.files.lists import read_prompts
from tests.files.builders import PROSE, read, texts

ROWS = [{"text": "One"}, {"text": "Two"}]
LAYOUTS = {
    "an indented array": json.dumps(ROWS, indent=2),
    "an array on one line": json.dumps(ROWS),
    "an array with a row a line": '[\n{"text": "One"},\n{"text": "Two"}\n]\n',
    "indented objects": "\n".join(json.dumps(row, indent=2) for row in ROWS),
    "JSON Lines": "\n".join(map(json.dumps, ROWS)),
}


@pytest.mark.parametrize("name", ["a.jsonl", "a.ndjson", "a.json", "a.csv"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_content_decides_how_json_is_laid_out(layout, name):
    for encoding in ("utf-8", "utf-16"):
        assert texts(LAYOUTS[layout].encode(encoding), name) == {f"{name}:1": "One", f"{name}:2": "Two"}


@pytest.mark.parametrize("name", ["a.jsonl", "a.txt"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_prompts_too(tmp_path, layout, name):
    (tmp_path / name).write_text(LAYOUTS[layout])
    assert read_prompts(tmp_path / name) == ["One", "Two"]


def test_a_damaged_array_is_one_error_with_its_line():
    (extract,) = read("\n" + LAYOUTS["an indented array"].replace('"Two"', "Two"), "a.jsonl")
    assert extract.error.startswith("It is not JSON at line 7")


def test_a_damaged_first_line_costs_only_itself():
    assert [each.text for each in read('{"text": \n' + LAYOUTS["JSON Lines"] + "x", "a.jsonl")] == ["", "One", ""]
    assert [each.text for each in read('{"te\n' + LAYOUTS["JSON Lines"], "a.jsonl")] == ["", "One", "Two"]


def test_each_line_may_be_a_chat():
    chat = json.dumps([{"role": "user", "content": "Hi"}])
    assert texts(f"{chat}\n{chat}\n", "a.jsonl") == {"a.jsonl:1![0].content": "Hi", "a.jsonl:2![0].content": "Hi"}


@pytest.mark.parametrize("name", ["a.jsonl", "a.csv", "a.parquet"])
def test_other_columns_come_with_the_row_and_are_not_unread(tmp_path, name):
    row, path = {"text": "One", "prompt": PROSE}, tmp_path / name
    path.write_text(json.dumps(row) if name == "a.jsonl" else f"text;Prompt\nOne;{PROSE}\n", encoding="utf-8")
    if name == "a.parquet":
        pyarrow.parquet.write_table(pyarrow.Table.from_pylist([row]), path)
    (plain,), (document,) = documents([str(path)]), documents([str(path)], columns=["prompt", "absent"])
    assert (document.read().text, document.read().columns, document.read().unread) == ("One", {"prompt": PROSE}, ())
    assert document.digest() != plain.digest()
