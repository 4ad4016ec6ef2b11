"""Our verbs on Debian's chronyd, which runs with -x on a machine that lacks CAP_SYS_TIME."""

import asyncio
import contextlib
import re
import threading
import time

import pytest

from dcu.clock import Clock
from dcu.lab.cabinet import TimeServer
from tests.support import host_units
from tests.support.host_units import host, status, told
from tests.support.machine import FROM_SOURCE
from tests.support.processes import eventually

pytestmark = pytest.mark.system

VALIDATION = 164


def boot(machine):
    host_units.install(machine)
    assert machine.run("pgrep", "--list-full", "chronyd").stdout.split()[-1] == "-x"


@contextlib.contextmanager
def time_server(machine):
    """The lab's, which can be silenced and made wrong."""
    loop = asyncio.new_event_loop()

    async def start():
        return TimeServer(Clock())

    async def stop():
        server.close()

    with machine.network():
        server = loop.run_until_complete(start())
    thread = threading.Thread(target=loop.run_forever)
    thread.start()
    try:
        yield server
    finally:
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.run_until_complete(stop())
        loop.close()


def would_step_by(machine, seconds, within=1):
    steps = re.findall(r"System clock wrong by (\S+) seconds", machine.run("journalctl", "--unit=chrony").stdout)
    return bool(steps) and abs(float(steps[-1]) - seconds) < within


def test_the_list_reaches_chronyd_and_outlasts_a_power_cut(machine):
    """The server is a second chronyd."""
    boot(machine)
    assert not status(machine)["synchronised"]
    server = "port 11123", "allow 127.0.0.0/8", "local stratum 3", "cmdport 0", "bindcmdaddress /", "pidfile /run/s.pid"
    with machine.started("chronyd", "-x", "-d", *server):
        host(machine, "ntp", "127.0.0.2:11123", "::1", "ntp.invalid")
        eventually(lambda: status(machine)["synchronised"])
        assert told(machine, VALIDATION) == [(1, "synchronised with 127.0.0.2")]

        host(machine, "ntp", "127.0.0.3:11123")
        eventually(lambda: status(machine)["time_source"] == "127.0.0.3")
        assert "127.0.0.2" not in machine.run("chronyc", "-n", "sources").stdout

    host_units.power_cycle(machine)
    assert "127.0.0.3" in machine.run("chronyc", "-n", "sources").stdout
    assert host(machine, "ntp").stdout == "127.0.0.3:11123\n"
    eventually(lambda: told(machine, VALIDATION)[-1] == (0, "not synchronised"))


def test_it_asks_at_boot_synchronises_on_order_and_follows_any_jump(machine):
    """DCSAP27, and rows 56, 57 and 61 of the second utility's tests."""
    boot(machine)
    with time_server(machine) as server:
        server.answers = False
        host(machine, "ntp", server.address)
        machine.systemctl("restart", "chrony")
        eventually(lambda: server.requests)
        assert not status(machine)["synchronised"]

        server.answers = True
        host(machine, "sync")
        eventually(lambda: status(machine)["synchronised"])
        assert told(machine, VALIDATION) == [(1, "synchronised with 127.0.0.1")]

        for server.offset in (-60, 1_340_000_000 - time.time(), 31 * 86400):
            host(machine, "sync")
            eventually(lambda: would_step_by(machine, server.offset))
        eventually(lambda: told(machine, VALIDATION)[-1][0] == 0)


def test_a_jump_that_chronyd_has_only_seen_once_is_noticed_and_followed(machine):
    boot(machine)
    with time_server(machine) as server:
        host(machine, "ntp", server.address)
        eventually(lambda: status(machine)["synchronised"])
        eventually(lambda: server.requests >= 4)

        server.offset = -60
        machine.run("chronyc", "burst", "1/1")  # as its next poll would

        eventually(lambda: would_step_by(machine, -60))
        assert [state for state, _ in told(machine, VALIDATION)] == [1, 0]


def test_a_time_given_by_hand_is_not_valid_and_gives_way_to_a_server(machine):
    boot(machine)
    machine.run("ln", "-sf", "/usr/share/zoneinfo/Asia/Tokyo", "/etc/localtime")
    script = """import asyncio, pathlib, sys, time
from dcu.host.root.helper_socket import HelperClient
helper = HelperClient(pathlib.Path("/run/dcu-gateway-helper.sock"))
asyncio.run(helper.call("time-set", int(time.time()) + int(sys.argv[1])))"""

    def tracking():
        return machine.run("chronyc", "-c", "tracking").stdout.strip().split(",")

    drift = tracking()[7]
    for ahead in (-3600, 60 * 365 * 86400, 900):
        machine.run(*FROM_SOURCE[:-2], "-c", script, str(ahead), user="dcu")
        eventually(lambda ahead=ahead: would_step_by(machine, ahead, within=30))
        found = tracking()
        assert (found[7], found[13]) == (drift, "Not synchronised")

    with time_server(machine) as server:
        host(machine, "ntp", server.address)
        eventually(lambda: status(machine)["synchronised"])
        assert told(machine, VALIDATION) == [(1, "synchronised with 127.0.0.1")]
