"""The public data that the benchmarks read. It is fetched once into runs/data; run this module to do that now.

news: the first 200 articles of the CNN/DailyMail test set (Hermann et al. 2015; See et al. 2017).
wikitext: the WikiText-2 test set (Merity et al. 2016, CC BY-SA).
"""

import argparse
import json
from pathlib import Path

from dlm_wm.compare.inputs import OPENING_WORDS
from dlm_wm.errors import first_line

FOLDER = Path("runs/data")
ARTICLES = 200
# The hub's data set, its file, that file's column, and our copy.
SOURCES = {
    "news": ("abisee/cnn_dailymail", "3.0.0/test-00000-of-00001.parquet", "article", "news.jsonl"),
    "wikitext": ("Salesforce/wikitext", "wikitext-2-v1/test-00000-of-00001.parquet", "text", "wikitext.txt"),
}
FORMS = {"news": "JSON Lines with an article in each row's text field", "wikitext": "a plain text file"}


def add_options(parser: argparse.ArgumentParser, *names: str) -> None:
    for name in names:
        parser.add_argument(f"--{name}", type=Path, help=f"{FORMS[name]}; fetched if not given")


def news(path: Path | None = None) -> list[str]:
    with (path or fetched("news")).open(encoding="utf-8") as file:
        return [json.loads(line)["text"] for line in file if line.strip()]


def openings(path: Path | None) -> list[str]:
    """The first words of each news article, as prompts."""
    return [" ".join(article.split()[:OPENING_WORDS]) for article in news(path)]


def wikitext(path: Path | None = None) -> str:
    return (path or fetched("wikitext")).read_text(encoding="utf-8")


def fetched(name: str) -> Path:
    dataset, remote, column, local = SOURCES[name]
    if (path := FOLDER / local).exists():
        return path
    try:
        from huggingface_hub import hf_hub_download
        from pyarrow import parquet

        rows = parquet.read_table(hf_hub_download(dataset, remote, repo_type="dataset"))[column].to_pylist()
    except Exception as error:  # the hub client lets its HTTP library's errors through
        raise SystemExit(
            f"Cannot fetch {remote} of https://huggingface.co/datasets/{dataset}: {first_line(error)}. That needs the "
            f"parquet extra and the hub. Or save its {column} column as {FORMS[name]}, and give that with --{name}."
        ) from None
    if name == "news":
        rows = [json.dumps({"text": article}) + "\n" for article in rows[:ARTICLES]]
    FOLDER.mkdir(parents=True, exist_ok=True)
    partial = path.with_suffix(".part")
    partial.write_text("".join(row or " \n" for row in rows), encoding="utf-8")  # the hub's copy empties blank lines
    return partial.replace(path)


if __name__ == "__main__":
    print(*map(fetched, SOURCES), sep="\n")
