import pytest

from tests.synthetic import marked_text


@pytest.fixture(scope="session")
def service(wm, tmp_path_factory):
    from tests.service.running import running

    with running(wm, tmp_path_factory.mktemp("service"), "--workers", 2, "--rate", "1000/minute") as service:
        yield service


@pytest.fixture(scope="session")
def marked(wm):
    return marked_text(wm, 0xC0FFEE, 200, rate=0.7)
