"""Our verbs on Debian's systemd-networkd and sshd, with a head-end and a DHCP server in a namespace beyond the WAN."""

import re

import pytest

from tests.support import host_units
from tests.support.host import LAN, RUN, SERVICES, WAN
from tests.support.host_units import host, status, told
from tests.support.machine import FROM_SOURCE
from tests.support.processes import eventually

pytestmark = pytest.mark.system

NETWORK = 163
FIRST, SECOND, LEASED, ON_SITE = "192.0.2.10", "192.0.2.20", "192.0.2.150", "198.51.100.1"
MASK_AND_GATEWAY = "255.255.255.0 192.0.2.1"
OUTSIDE = "nsenter", "--net=/run/netns/outside"

FILES = {
    "/usr/local/bin/cables": """
ip netns add outside
ip link add wan0 type veth peer name router netns outside
ip link add lan0 type veth peer name laptop netns outside
ip -n outside address add 192.0.2.1/24 dev router
ip -n outside address add 198.51.100.2/24 dev laptop
for link in lo router laptop; do ip -n outside link set $link up; done
""",
    "/etc/systemd/system/cables.service": """
[Service]
Type=oneshot
ExecStart=/bin/sh -e /usr/local/bin/cables
[Install]
WantedBy=multi-user.target
""",
    "/etc/systemd/network/50-wan.network": f"[Match]\nName=wan0\n[Network]\nAddress={FIRST}/24\nGateway=192.0.2.1\n",
    "/etc/systemd/network/50-lan.network": f"[Match]\nName=lan0\n[Network]\nAddress={ON_SITE}/24\n",
}


def boot(machine, undo_after="10m", files=FILES):
    settings = f'wan = "wan0"\nlan = "lan0"\nundo_after = "{undo_after}"'
    host_units.install(machine, settings, files, ["systemctl enable cables systemd-networkd"])
    eventually(lambda: addresses(machine) == [FIRST])


def addresses(machine, link="wan0"):
    return re.findall(r"inet (\S+)/", machine.run("ip", "address", "show", link).stdout)


def head_end(machine, address, verb, *arguments, **options):
    return machine.run(*OUTSIDE, *FROM_SOURCE, verb, "--host", address, "dcu", *arguments, **options)


def write(machine, address, target, entry, **options):
    return head_end(machine, address, "set", f"{target}/2", f"[text:{entry}]", **options)


def is_on_trial(machine, port="wan"):
    return status(machine)[port]["seconds_left"] is not None


def test_static_then_dhcp_then_the_lan(machine):
    """DCSAP36 to 38. Each reply arrives, though the address that it comes from goes."""
    boot(machine)
    assert f"static {FIRST} {MASK_AND_GATEWAY}" in head_end(machine, FIRST, "get", f"{WAN}/2").stdout

    write(machine, FIRST, WAN, f"static {SECOND} {MASK_AND_GATEWAY}")
    eventually(lambda: told(machine, NETWORK))
    assert addresses(machine) == [SECOND] and is_on_trial(machine)
    assert f"static {SECOND} {MASK_AND_GATEWAY}" in head_end(machine, SECOND, "get", f"{WAN}/2").stdout
    eventually(lambda: not is_on_trial(machine))
    assert "default via 192.0.2.1" in machine.run("ip", "route").stdout

    dhcp = "--no-daemon", "--port=0", "--interface=router", "--no-ping", f"--dhcp-range={LEASED},{LEASED}"
    with machine.started(*OUTSIDE, "dnsmasq", *dhcp, "--leasefile-ro"):
        write(machine, SECOND, WAN, "dhcp")
        eventually(lambda: len(told(machine, NETWORK)) == 2 and addresses(machine) == [LEASED])
        shown = head_end(machine, LEASED, "get", f"{WAN}/2").stdout
        assert "dhcp" in shown and f"{LEASED} {MASK_AND_GATEWAY}" in shown
        eventually(lambda: not is_on_trial(machine))

        write(machine, LEASED, LAN, "static 198.51.100.8 255.255.255.0 198.51.100.2")
        eventually(lambda: len(told(machine, NETWORK)) == 3)
        assert "198.51.100.8" in head_end(machine, "198.51.100.8", "get", f"{LAN}/2").stdout
        eventually(lambda: not is_on_trial(machine, "lan"))
        assert "dev wan0" in machine.run("ip", "route", "get", "203.0.113.1").stdout

    host_units.power_cycle(machine)
    eventually(lambda: addresses(machine, "lan0") == ["198.51.100.8"])
    assert host(machine, "wan").stdout == "dhcp\n"
    assert [state for state, _ in told(machine, NETWORK)] == [1, 1, 1]


def test_a_change_is_undone_though_the_daemon_is_gone_and_the_helper_was_killed(machine):
    boot(machine, undo_after="20s")
    host(machine, "wan", "dhcp")
    eventually(lambda: addresses(machine) == [])
    write(machine, ON_SITE, WAN, "static 203.0.113.7 255.255.255.0 203.0.113.1")
    eventually(lambda: addresses(machine) == ["203.0.113.7"])

    machine.systemctl("kill", "--signal=KILL", "daemon", host_units.HELPER)

    eventually(lambda: addresses(machine) == [FIRST])
    machine.systemctl("restart", "daemon")
    host_units.until_up(machine)
    eventually(lambda: [state for state, _ in told(machine, NETWORK)][-1:] == [0])
    assert FIRST in head_end(machine, FIRST, "get", f"{WAN}/2").stdout


def test_neither_loopback_nor_the_lan_confirms_the_wan_and_a_power_cut_undoes_it(machine):
    boot(machine)
    write(machine, ON_SITE, WAN, "dhcp")
    eventually(lambda: told(machine, NETWORK))

    head_end(machine, ON_SITE, "get", f"{WAN}/2")
    machine.dcu("get", "--host", ON_SITE, "dcu", f"{WAN}/2")
    left = status(machine)["wan"]["seconds_left"]
    eventually(lambda: status(machine)["wan"]["seconds_left"] < left - 3)
    assert addresses(machine) == []

    host_units.power_cycle(machine)
    eventually(lambda: addresses(machine) == [FIRST])
    eventually(lambda: [state for state, _ in told(machine, NETWORK)] == [1, 0])


def test_a_port_that_networkd_does_not_manage_is_left_alone_and_ssh_and_restart_work(machine):
    boot(machine, files={path: text for path, text in FILES.items() if "lan.network" not in path})
    assert "does not manage lan0" in host(machine, "lan", "dhcp", check=False).stderr

    def ssh_listens():
        return ":22 " in machine.run("ss", "-ltn").stdout

    assert ssh_listens()
    write(machine, FIRST, SERVICES, "ssh = 0")
    assert not ssh_listens()

    head_end(machine, FIRST, "action", f"{RUN}/1")
    eventually(lambda: not machine.is_on)
    host_units.power_cycle(machine)
    assert len(told(machine, 1)) == 1
    assert not ssh_listens() and "ssh=0" in status(machine)["services"]
    host(machine, "services", "ssh=1")
    assert ssh_listens()
