"""The throw-away machine is cut off from the real one."""

import socket

import pytest

from dcu import __version__
from tests.support.processes import eventually

pytestmark = pytest.mark.system

CAP_SYS_TIME = 25


@pytest.mark.parametrize("systemd", [True, False])
def test_it_is_apart_from_the_real_machine(machine, debian_root, systemd):
    machine.boot(systemd)

    for process in ("1", "self"):
        bounding = machine.run("grep", "CapBnd", f"/proc/{process}/status").stdout.split()[1]
        assert not int(bounding, 16) >> CAP_SYS_TIME & 1
    for path in ("/proc/sys", "/sys", "/src"):
        assert machine.run("findmnt", "--noheadings", "--output", "OPTIONS", path).stdout.startswith("ro,")
    assert machine.run("ip", "-brief", "link", "show", "up").stdout.split()[::4] == ["lo"]
    assert (machine.read("/proc/1/comm") == "systemd\n") == systemd
    assert __version__ in machine.dcu("--version").stdout
    with machine.network(), socket.create_server(("127.0.0.1", 4321)):
        assert "127.0.0.1:4321" in machine.run("ss", "-ltn").stdout
    with machine.started("sleep", "1000"):
        eventually(lambda: machine.run("pgrep", "--full", "^sleep 1000", check=False).stdout)
    assert not machine.run("pgrep", "--full", "^sleep 1000", check=False).stdout

    machine.write("/etc/motd", "kept\n")
    machine.cut_power()
    assert machine.boot(systemd).read("/etc/motd") == "kept\n"
    assert (debian_root / "etc/motd").read_text() != "kept\n"
