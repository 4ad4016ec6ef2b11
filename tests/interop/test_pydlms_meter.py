"""The real daemon against a meter that we did not write: the simulator of pydlms, over TCP."""

import json
from datetime import datetime

import pytest

from tests.support.processes import BIN, eventually, free_port, listens, run, started

NAME = "PYD1000000000001"
CONFIGURATION = """
state_dir = "state"

[dcsap]
listen = "127.0.0.1:0"

[web]
listen = "127.0.0.1:8443"

[modem]
kind = "none"

[[wired]]
url = "tcp://127.0.0.1:{port}"
client = 17
password = "12345678"
"""


@pytest.fixture(scope="module")
def ports(tmp_path_factory):
    """The meter's and the concentrator's."""
    config, port = tmp_path_factory.mktemp("pydlms") / "dcu.toml", free_port()
    config.write_text(CONFIGURATION.format(port=port))
    with started(BIN / "pydlms", "simulate", "--host", "127.0.0.1", "--port", port, "--client", "17:1:12345678"):
        eventually(lambda: listens(port))
        with started(BIN / "dcu", "serve", "--config", config) as daemon:
            dcsap_port = daemon.port_when_ready()
            eventually(lambda: NAME in run("meters", "--port", dcsap_port).stdout)
            yield port, dcsap_port
        assert "12345678" not in daemon.output


def ours(ports, command, *arguments):
    result = run(command, "--port", ports[1], "--json", NAME, *arguments)
    assert result.returncode == 0, result.stderr
    return json.loads(result.stdout)


def theirs(ports, command, *arguments):
    """What the simulator's own client reads."""
    result = run(command, f"tcp://127.0.0.1:{ports[0]}", *arguments, program=BIN / "pydlms")
    assert result.returncode == 0, result.stderr
    return result.stdout


def test_clock_and_register(ports):
    clock, energy = ours(ports, "get", "clock", "1.8.0")
    assert datetime.fromisoformat(clock["value"]) == datetime.fromisoformat(
        "{}T{}{}".format(*theirs(ports, "clock").split())
    )
    _, value, unit, *_ = theirs(ports, "read", "--obis", "1.0.1.8.0.255", "--register").split()
    assert (energy["value"], energy["unit"]) == (int(value), unit)


@pytest.mark.parametrize("source", [["--no-cache"], []], ids=["meter", "cache"])
def test_a_whole_profile_in_several_blocks(ports, source):
    rows = ours(ports, "get", "load-profile", *source)["rows"]
    expected = [line.split() for line in theirs(ports, "profile", "--obis", "1.0.99.1.0.255").splitlines()]
    assert [[datetime.fromisoformat(time), value] for time, value in rows] == [
        [datetime.fromisoformat(f"{day}T{time}{zone}"), int(value)] for day, time, zone, value in expected
    ]
    assert len(rows) * 21 > ours(ports, "get", "information/9")["value"]
    assert ours(ports, "get", "load-profile", "--from", rows[4][0], "--to", rows[9][0], *source)["rows"] == rows[4:10]


def test_the_relay(ports):
    """Only off: this simulator accepts a reconnect, also from its own client, and stays disconnected."""
    assert ours(ports, "get", "relay")["value"] is True

    ours(ports, "action", "disconnect")

    assert ours(ports, "get", "relay")["value"] is False
    assert "False" in theirs(ports, "read", "--obis", "0.0.96.3.10.255", "--class", 70)


def test_a_value_in_blocks_both_ways(ports):
    ours(ports, "set", "serial", "text:" + "0123456789" * 300)
    assert ours(ports, "get", "serial")["value"] == "0123456789" * 300


@pytest.mark.slow
def test_hls_with_ciphering_across_a_restart(tmp_path):
    config, port, keys = tmp_path / "dcu.toml", free_port(), ("0f" * 16, "d0" * 16)
    config.write_text(CONFIGURATION.format(port=port).partition("client = ")[0])
    (tmp_path / "keys.csv").write_text(f"meter;mechanism;policy;GUEK;GAK\n{NAME};HLS-GMAC;both;{';'.join(keys)}\n")
    assert "not seen yet: 1" in run("keys", "import", "--config", config, tmp_path / "keys.csv").stdout
    secured = "--client", "1:5", "--key", keys[0], "--auth-key", keys[1]
    with started(BIN / "pydlms", "simulate", "--host", "127.0.0.1", "--port", port, *secured):
        eventually(lambda: listens(port))
        for switch, text in (("10", "dedicated" * 300), ("11", "general" * 400)):
            with started(BIN / "dcu", "serve", "--config", config) as daemon:
                ports = port, daemon.port_when_ready()
                eventually(lambda: " yes " in run("meters", "--port", ports[1]).stdout)  # noqa: B023
                assert len(ours(ports, "get", "load-profile", "--no-cache")["rows"]) > 10
                ours(ports, "set", f"security/{switch}", "true")
                ours(ports, "set", "serial", f"text:{text}")
                assert ours(ports, "get", "serial")["value"] == text
                assert "hls-gmac   both" in run("keys", "status", "--config", config).stdout
                assert ours(ports, "get", "0-100:66.128.3")["value"] > 0
            assert "WARNING" not in daemon.output
