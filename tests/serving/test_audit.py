import logging

import pytest

from dlm_wm.serving import audit
from dlm_wm.serving.sglang.algorithms import marked
from tests.serving.common import EXTRAS, prompt_of, small_key
from tests.serving.sglang.worker import Gemma4Renoise, config_for, drive


@pytest.fixture
def outputs(configure):
    return drive(marked(Gemma4Renoise, configure())(config_for(Gemma4Renoise)), EXTRAS[:2])


def test_long_answers_with_too_little_mark_are_reported(configure, outputs, caplog, monkeypatch):
    monkeypatch.setattr(audit, "_REST", 0)
    ours, (strong, plain) = configure(report=120), outputs
    checker, wm = audit.Audit(ours, logging.getLogger("test")), small_key()
    # The shortest opening that shows the mark to someone who suspects its identity, with a little to spare.
    cut = 5 + next(cut for cut in range(10, 120, 5) if wm.detect(strong[:cut], identity=0xC0FFEE))
    weak = (strong[:cut] + strong[:2] * 60)[:120]
    assert (wm.verify(strong, 0xC0FFEE), wm.verify(weak, 0xC0FFEE)) == (True, False)
    for name, extra, output in (
        ("strong", EXTRAS[0], strong),
        ("weak", EXTRAS[0], weak),
        ("none\n", None, plain),
        ("short", None, plain[:119]),
        ("opted out", EXTRAS[1], plain),
    ):
        checker.submit(name, extra, prompt_of(0), output)
    checker.join()
    first, second = caplog.messages
    assert "'weak' (120 tokens) may be traced only if" in first
    assert "'none\\n' (120 tokens) carries no readable mark" in second
    assert "2 of 3 checked" in second


def test_checks_that_fall_behind_are_skipped_and_counted(configure, monkeypatch):
    monkeypatch.setattr(audit.Audit, "_work", lambda self: None)
    checker = audit.Audit(configure(report=1), logging.getLogger("test"))
    for _ in range(audit._WAITING + 3):
        checker.submit("any", None, [], [5])
    assert checker.unchecked == 3
