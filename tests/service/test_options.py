"""Options of `serve` that would otherwise be accepted, and then not do what they seem to."""

import pytest

from dlm_wm.service.access import parse_forwarders


@pytest.mark.parametrize(
    ("option", "value", "says"),
    [
        ("--forwarded-allow-ips", "not an address", "'not an address' is neither"),
        ("--forwarded-allow-ips", "127.0.0.1,localhost", "no host name"),
        ("--forwarded-allow-ips", "127.0.0.1:8080", "no port"),
        ("--forwarded-allow-ips", "127.0.0.1 127.0.0.2", "commas between"),
        ("--forwarded-allow-ips", "127.0.0.5/8", "write 127.0.0.0/8"),
        ("--forwarded-allow-ips", "*,127.0.0.1", "* alone"),
        ("--forwarded-allow-ips", "", "is neither"),
        ("--rate", "5/0 seconds", "must look like"),
        ("--rate", "", "must look like"),
    ],
)
def test_a_value_that_would_do_nothing_is_refused(cli, tmp_path, option, value, says):
    run = cli("serve", "--key", tmp_path / "absent.json", option, value)
    assert (run.code, says in run.err) == (2, True)


def test_addresses_and_networks_are_accepted():
    assert parse_forwarders(" 127.0.0.1, ::1,127.0.0.0/8,") == ["127.0.0.1", "::1", "127.0.0.0/8"]
    assert (parse_forwarders("*"), parse_forwarders(None)) == (["*"], None)


def test_an_empty_host_is_not_taken_for_every_address(monkeypatch):
    from dlm_wm import WatermarkError
    from dlm_wm.service import server

    monkeypatch.delattr(server.socket, "create_server")
    with pytest.raises(WatermarkError, match="--host is empty"):
        server.listen("", 0)
