import json
import os
import re
import shlex
import signal
import socket
import time
import urllib.parse
import urllib.request
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest

from tests.support.processes import BIN, eventually, listens, run, started


def demo(state, *more):
    return started(BIN / "dcu", "demo", "--instant", "--state", state, "--dcsap-port", 0, *more)


def present(port, count):
    def listing():
        meters = json.loads(run("meters", "--json", "--port", port).stdout or "[]")
        return sum(meter["present"] for meter in meters) == count and {m["name"]: m["device_id"] for m in meters}

    return eventually(listing)


def logs_in(process):
    """Gives the password that the demo has printed, once it has let us in."""
    url, name, password = eventually(
        lambda: re.search(r"(http://\S+) +user (\w+), password (\S+)\n", process.output)
    ).groups()
    form = urllib.parse.urlencode({"name": name, "password": password, "next": "/account"}).encode()
    browser = urllib.request.build_opener(urllib.request.HTTPCookieProcessor(), urllib.request.ProxyHandler({}))
    with browser.open(f"{url}login", form) as page:
        assert b"administrator" in page.read()
    return password


def test_what_the_demo_suggests_works(tmp_path):
    with demo(tmp_path / "my demo", "--meters", 2, "--web-port", 0, "--plc", "prime", "--family", "energa") as process:
        present(process.port_when_ready(), 3)
        eventually(lambda: "Ctrl-C" in process.output)
        suggestions = [shlex.split(line) for line in process.output.splitlines() if line.startswith("  ")]
        assert len(suggestions) == 12
        for _, *arguments in suggestions[:-1]:
            result = run(*arguments)
            assert (result.returncode, result.stderr) == (0, "")
        with started(BIN / "dcu", *suggestions[-1][1:]) as follower:
            eventually(lambda: "SAG2030000001: event notification" in follower.output)

        for order in (("mains", "fail"), ("ntp", "offset", -86400)):
            assert run("lab", "--state", tmp_path / "my demo", *order).returncode == 0
        assert run("host", "sync", "--config", tmp_path / "my demo/dcu.toml").returncode == 0
        effects = "the top cover is open", "the power is failing", "stepped by -86400 s"
        eventually(lambda: all(effect in process.output for effect in effects))


@pytest.mark.slow
def test_the_demo_restarts_its_daemon_stops_cleanly_and_resumes(tmp_path):
    pid_file = tmp_path / "dcu.pid"
    with demo(tmp_path, "--meters", 3) as process:
        port = process.port_when_ready()
        ids, pid = present(port, 4), int(pid_file.read_text())
        assert "serve" in Path(f"/proc/{pid}/cmdline").read_text()
        assert run("action", "--port", port, "SAG2030000001", "disconnect").returncode == 0
        assert "running in" in run("demo", "--state", tmp_path).stderr

        os.kill(pid, signal.SIGKILL)
        eventually(lambda: int(pid_file.read_text()) != pid and listens(port))
        assert present(port, 4) == ids
        password = logs_in(process)
        assert run("get", "--port", port, "SAG2030000001", "relay").stdout == "false\n"
        assert run("lab", "--state", tmp_path, "power", "off", "LAB2030000002").returncode == 0

        assert process.stop() == 0
        assert not pid_file.exists()
        assert not listens(port)

    with demo(tmp_path) as process:
        port = process.port_when_ready()
        assert present(port, 3) == ids
        assert run("get", "--port", port, "SAG2030000001", "relay").stdout == "false\n"
        assert logs_in(process) == password
        process.kill()
        eventually(lambda: not listens(port))


def test_the_demo_overwrites_nobodys_configuration_and_reports_a_port_in_use(tmp_path):
    (tmp_path / "dcu.toml").write_text("# mine")
    result = run("demo", "--state", tmp_path)
    assert (result.returncode, (tmp_path / "dcu.toml").read_text()) == (1, "# mine")

    with socket.create_server(("127.0.0.1", 0)) as taken:
        result = run("demo", "--state", tmp_path / "other", "--dcsap-port", taken.getsockname()[1])
    assert result.returncode == 1
    assert "address already in use" in result.stderr


def test_serve_is_ready_without_its_modem_and_stops_with_sessions_open(tmp_path):
    config = tmp_path / "dcu.toml"
    config.write_text('state_dir = "s"\n[dcsap]\nlisten = "127.0.0.1:0"\n[modem]\nkind = "prime"\nport = "absent"')
    with started(BIN / "dcu", "serve", "--config", config, cwd="/") as process:
        port = process.port_when_ready()
        assert run("meters", "--port", port, "--json").stdout == "[]\n"
        second = run("serve", "--config", config)
        assert (second.returncode, second.stderr) == (1, f"dcu: another dcu daemon is using {tmp_path / 's'}\n")
        with socket.create_connection(("127.0.0.1", port)):
            assert process.stop() == 0
    assert "it does not exist" in process.output


def test_check_config(tmp_path):
    config = tmp_path / "dcu.toml"
    config.write_text(run("check-config", "--example").stdout + '[[wired]]\nurl = "tcp://127.0.0.1"\npassword = "pw-7"')
    result = run("check-config", "--config", config)
    assert (result.returncode, result.stdout) == (0, run("check-config", config).stdout)
    assert "tcp://127.0.0.1:4059, logical device 1, with a password" in result.stdout
    assert list(tmp_path.iterdir()) == [config]

    config.write_text('state_dir = "s"\n[modem]\nbaud = "fast"')
    for command in ("check-config", "serve"):
        result = run(command, "--config", config)
        assert result.returncode == 2
        assert (
            result.stderr == f"dcu: {config}: modem.baud: must be a whole number without quotes, not text in quotes\n"
        )


@pytest.mark.slow
def test_collection_survives_sigkill_and_is_exported_while_the_daemon_runs(tmp_path):
    def rows(port, name, *source):
        return json.loads(run("get", "--port", port, "--json", name, "load-profile", "--to", until, *source).stdout)[
            "rows"
        ]

    until, pid_file = (datetime.now(UTC) - timedelta(hours=7)).isoformat(), tmp_path / "dcu.pid"
    past_day = (datetime.now(UTC) - timedelta(days=2)).date()
    with demo(tmp_path, "--meters", 8, "--family", "mixed", "--days", 20) as process:
        port = process.port_when_ready()
        for pause in (0.6, 0.2, 1.1):
            time.sleep(pause)
            os.kill(pid := int(pid_file.read_text()), signal.SIGKILL)
            eventually(lambda: int(pid_file.read_text()) != pid and listens(port))
        present(port, 9)

        for name in ("SAG2030000001", "LAB2030000005"):
            assert [row[1:] for row in rows(port, name)] == [row[1:] for row in rows(port, name, "--no-cache")]

        def is_complete():
            days = json.loads(
                run("export", "--config", tmp_path / "dcu.toml", "--completeness", "--json", "--to", past_day).stdout
            )
            return len({day["meter"] for day in days}) == 9 and all(day["present"] == day["expected"] for day in days)

        eventually(is_complete)
