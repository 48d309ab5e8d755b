import warnings

import pytest

from dlm_wm import WatermarkWarning


@pytest.fixture
def quiet():
    """A false alarm fails the test, even from a wrapper that is being dropped."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield
    assert not [str(each.message) for each in caught if each.category is WatermarkWarning]


@pytest.fixture
def unread(monkeypatch):
    """For a test of the draws alone. Reading every row back would take longer than writing it."""
    monkeypatch.setattr("dlm_wm.readback.reads_back", lambda *_: True)
