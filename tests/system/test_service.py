"""The daemon and its root helper under systemd, and on a notify socket of the test's own."""

import contextlib
import ctypes
import socket
import syslog

import pytest

from tests.support.appliance import CONFIG, DAEMON, HELPER, SERVE, SOCKET, Appliance
from tests.support.processes import PATIENCE, eventually

pytestmark = pytest.mark.system

OWN_CONFIG = 'state_dir = "/var/lib/dcu-gateway"\n'
SLOW_MIGRATION = """
import os, sys
from dcu.cli.main import main
from dcu.store import database

def migrate(*arguments, real=database._migrate):
    while not os.path.exists("/run/enough"):
        pass
    real(*arguments)

database._migrate = migrate
sys.exit(main())
"""
PING = """
import asyncio, pathlib
from dcu import control
print(asyncio.run(control.call(pathlib.Path("/run/dcu-gateway-helper.sock"), "ping")))
"""


@pytest.fixture
def installed(bare, package):
    """Where nothing runs, and the daemon may not touch the machine."""
    Appliance(bare.boot(systemd=False)).install(package)
    bare.run("tee", CONFIG, input=OWN_CONFIG)
    return bare


@contextlib.contextmanager
def watched(machine, *command):
    """Gives the process, and a function that reads messages up to the one with this line."""
    with machine.network():
        listener = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
    listener.bind("\0notify")
    listener.settimeout(PATIENCE)

    def up_to(line):
        heard = []
        while line not in heard:
            heard += listener.recv(4096).decode().splitlines()
        return heard

    environment = "env", "NOTIFY_SOCKET=@notify", "WATCHDOG_USEC=400000"
    with machine.started(*environment, *command, user="dcu") as process, listener:
        yield process, up_to


def test_it_is_ready_once_it_listens_and_feeds_the_watchdog_across_a_restart(installed):
    with watched(installed, *SERVE) as (daemon, up_to):
        assert "STATUS=DCSAP on 127.0.0.1:16000" in up_to("READY=1")
        installed.run("dcu", "meters")
        up_to("WATCHDOG=1")

        with installed.started("dcu", "action", "dcu", "restart"):
            up_to("STATUS=restarting")
        up_to("READY=1")
        for _ in range(3):
            up_to("WATCHDOG=1")

    assert daemon.returncode == 0


def test_a_long_migration_asks_for_more_time(installed):
    with watched(installed, "python3", "-c", SLOW_MIGRATION, *SERVE[1:]) as (_, up_to):
        for _ in range(3):
            heard = up_to("EXTEND_TIMEOUT_USEC=120000000")
            assert "WATCHDOG=1" in heard
            assert "READY=1" not in heard
        installed.run("touch", "/run/enough")
        up_to("READY=1")


def test_without_the_library_it_runs_and_says_what_is_missing(installed):
    installed.run("dpkg", "--remove", "--force-depends", "python3-systemd")

    with watched(installed, *SERVE) as (daemon, _):
        daemon.port_when_ready()
        installed.run("dcu", "meters")

    assert "takes systemd-python" in daemon.output


def test_the_watchdog_replaces_a_frozen_daemon_and_the_journal_shows_where_it_was(appliance):
    appliance.override("WatchdogSec=5", "RestartSec=0")
    appliance.machine.systemctl("restart", DAEMON)
    frozen = appliance.show("MainPID")

    appliance.machine.systemctl("kill", "--signal=STOP", DAEMON)

    eventually(lambda: appliance.show("MainPID") not in (frozen, "0") and appliance.ask("meters") == [])
    assert "Failed with result 'watchdog'" in appliance.machine.run("journalctl", "--unit", DAEMON).stdout
    assert [text for _, text in appliance.journal() if "dcu/cli/main.py" in text]


def test_it_keeps_trying_while_the_configuration_is_wrong(appliance):
    machine, good = appliance.machine, appliance.machine.read(CONFIG)
    appliance.override("RestartSec=0")
    machine.run("tee", CONFIG, input=good.replace('"none"', '"primo"'))

    assert machine.run("systemctl", "restart", DAEMON, check=False).returncode
    eventually(lambda: int(appliance.show("NRestarts")) > 6)
    assert {priority for priority, text in appliance.journal() if "modem.kind" in text} == {syslog.LOG_ERR}

    machine.run("tee", CONFIG, input=good)
    eventually(lambda: appliance.show("ActiveState") == "active")


def test_the_journal_has_priorities_and_no_second_time(appliance):
    appliance.configure()
    appliance.machine.systemctl("restart", DAEMON)

    missing = "no PRIME modem on /srv/lab/modem: it does not exist; trying again until there is"
    eventually(lambda: (syslog.LOG_WARNING, missing) in appliance.journal())
    assert (syslog.LOG_INFO, "version 1.0.0 is ready: DCSAP on 127.0.0.1:16000") in appliance.journal()


def test_under_the_unit_it_can_ask_whether_the_time_is_valid_and_can_write_only_its_data(appliance):
    probe = """
import ctypes, os
print("adjtimex", ctypes.CDLL(None).adjtimex(ctypes.create_string_buffer(512)) >= 0, file=os.sys.stderr)
for path in "/var/lib/dcu-gateway", "/srv/open", "/etc/dcu-gateway":
    print(path, os.access(path, os.W_OK), file=os.sys.stderr)
"""
    assert ctypes.CDLL(None).adjtimex(ctypes.create_string_buffer(512)) >= 0
    appliance.machine.run("install", "--directory", "--mode=777", "/srv/open")
    appliance.machine.write("/srv/probe.py", probe)
    appliance.override("ExecStartPre=python3 /srv/probe.py")

    appliance.machine.systemctl("restart", DAEMON)

    said = appliance.machine.run("sh", "-c", "journalctl --sync; journalctl -t dcu -o cat").stdout.splitlines()
    assert {"adjtimex True", "/var/lib/dcu-gateway True", "/srv/open False", "/etc/dcu-gateway False"} <= set(said)


def test_the_root_helper_starts_when_the_daemons_user_calls_and_for_nobody_else(appliance):
    machine = appliance.machine
    machine.systemctl("stop", DAEMON, HELPER, SOCKET)
    machine.systemctl("start", SOCKET)

    assert "NotRunning" in machine.run("python3", "-c", PING, user="daemon", check=False).stderr
    assert appliance.show("ActiveState", HELPER) == "inactive"

    assert machine.run("python3", "-c", PING, user="dcu").stdout == "1.0.0\n"
    assert machine.run("stat", "--format=%U", f"/proc/{appliance.show('MainPID', HELPER)}").stdout == "root\n"
