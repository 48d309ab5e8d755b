import pytest

from tests.synthetic import human_words, marked_text


@pytest.fixture
def text(wm):
    return f"A café’s “naïve” note —\n{human_words(40)}\n{marked_text(wm, 9, 120)}\n"


@pytest.fixture
def detect(cli, key_file):
    return lambda *arguments: cli("detect", "--key", key_file, "--json", *arguments)
