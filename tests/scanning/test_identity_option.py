"""--identity, typed as people copy it from a result."""

import pytest

from tests.synthetic import marked_text


@pytest.fixture
def detect(cli, wm, key_file, tmp_path):
    (tmp_path / "text").write_text(marked_text(wm, 0x12345678, 150, rate=0.7))
    return lambda identity: cli("detect", "--key", key_file, tmp_path / "text", "--identity", identity)


@pytest.mark.parametrize(("typed", "meant"), [("c0ffee", "0xc0ffee"), ("#C0FFEE", "0xC0FFEE"), ("12ab", "0x12ab")])
def test_hexadecimal_without_its_prefix_gets_a_hint(detect, typed, meant):
    run = detect(typed)
    assert (run.code, f"write {meant}" in run.err) == (2, True)


def test_digits_that_name_nobody_are_shown_as_they_were_read(detect):
    run = detect("12345678")
    assert (run.code, "another identity" in run.out, "read as 0xbc614e" in run.out) == (1, True, True)
    assert "If it was copied from 0x12345678" in run.err
    for typed in "0x12345678", 0x12345678:
        assert (detect(typed).code, detect(typed).err) == (0, "")
