"""ERM Zapad's requirements 7 and 8, as a sniffer at the far end of the WAN's cable sees them."""

import contextlib
import json
from itertools import pairwise

import pytest

from tests.support import host_units
from tests.support.debian import output
from tests.support.host_units import host
from tests.support.processes import eventually
from tests.system.test_network import FILES, FIRST, LEASED, MASK_AND_GATEWAY, OUTSIDE, SECOND, addresses

pytestmark = pytest.mark.system

ROUTER = "192.0.2.1"
SNIFFER = """
import json, socket, struct
tap = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(3))
tap.bind(("router", 0))
tap.setsockopt(socket.SOL_SOCKET, 35, 1)  # SO_TIMESTAMPNS
with open("/run/sniffed", "w", buffering=1) as log:
    while True:
        try:
            frame, [(_, _, stamp)], _, address = tap.recvmsg(2048, 64)
        except OSError:
            continue
        seconds, nanoseconds = struct.unpack("ll", stamp)
        if address[2] != socket.PACKET_OUTGOING:
            print(json.dumps([seconds + nanoseconds / 1e9, frame.hex()]), file=log)
"""


def boot(machine):
    settings = 'wan = "wan0"\nlan = "lan0"\nannounce = true'
    host_units.install(machine, settings, FILES | sniffing(), ["systemctl enable cables systemd-networkd"])
    eventually(lambda: addresses(machine) == [FIRST] and machine.exists("/run/sniffed"))


def sniffing():
    """From before networkd starts."""
    unit = """
[Unit]
DefaultDependencies=no
Before=systemd-networkd.service
[Service]
Type=forking
ExecStart=/bin/sh -e /usr/local/bin/cables
[Install]
WantedBy=multi-user.target
"""
    start = f"{' '.join(OUTSIDE)} python3 /usr/local/bin/sniffer &\nuntil [ -e /run/sniffed ]; do sleep 0.1; done\n"
    return {
        "/etc/systemd/system/cables.service": unit,
        "/usr/local/bin/cables": FILES["/usr/local/bin/cables"] + start,
        "/usr/local/bin/sniffer": SNIFFER,
    }


def sniffed(machine):
    lines = machine.read("/run/sniffed").split("\n")[:-1]
    return [(time, bytes.fromhex(frame)) for time, frame in map(json.loads, lines)]


def arps_for(machine, address):
    """Each with its time, and whether it is a probe, which has no sender's address, or else an announcement."""
    target = bytes(map(int, address.split(".")))
    requests = ((time, frame) for time, frame in sniffed(machine) if frame[12:14] + frame[20:22] == b"\x08\x06\0\1")
    return [(time, frame[28:32] == bytes(4)) for time, frame in requests if frame[38:42] == target]


@contextlib.contextmanager
def announcing(machine, address, before=None):
    before = len(arps_for(machine, address)) if before is None else before
    yield
    eventually(lambda: sum(not is_probe for _, is_probe in arps_for(machine, address)[before:]) >= 2)
    times, are_probes = zip(*arps_for(machine, address)[before:], strict=True)
    assert are_probes == (True, True, True, False, False)
    assert all(later - earlier > 0.5 for earlier, later in pairwise(times))
    eventually(lambda: addresses(machine) == [address])


def test_erm08_arps_on_a_change_of_address_on_link_up_and_at_boot(machine):
    boot(machine)
    dhcp = "--no-daemon", "--port=0", "--interface=router", "--no-ping", f"--dhcp-range={LEASED},{LEASED}"
    with machine.started(*OUTSIDE, "dnsmasq", *dhcp, "--leasefile-ro"), announcing(machine, LEASED):
        host(machine, "wan", "dhcp")
        eventually(lambda: addresses(machine) == [LEASED])

    with announcing(machine, SECOND):
        host(machine, "wan", "static", SECOND, *MASK_AND_GATEWAY.split())
    host(machine, "confirm", "wan")

    with announcing(machine, SECOND):
        machine.run("ip", "-n", "outside", "link", "set", "router", "down")
        eventually(lambda: addresses(machine) == [])
        machine.run("ip", "-n", "outside", "link", "set", "router", "up")

    with announcing(machine, SECOND, before=0):
        host_units.power_cycle(machine)
    eventually(lambda: f"default via {ROUTER}" in machine.run("ip", "route").stdout)


def test_erm07_retransmissions_after_2_4_8_and_16_seconds(machine):
    boot(machine)
    machine.run("ip", "route", "replace", ROUTER, "dev", "wan0", "rto_min", "2s")
    # Its own /proc/sys is read-only. This setting belongs to its network namespace alone.
    output("nsenter", "--target", machine.pid, "--net", "sysctl", "net.ipv4.tcp_early_retrans=0")
    # The head-end stops the daemon, pings it, and loses its address before the daemon can answer.
    head_end = f"""
import os, socket, time
link = socket.create_connection(("{FIRST}", 16000))
os.system("systemctl kill --signal=STOP daemon")
link.sendall(bytes(4) + b"unheeded" + bytes(4))
os.system("ip address flush dev router; systemctl kill --signal=CONT daemon")
time.sleep(600)
"""
    mac = json.loads(machine.run("ip", "-json", "-n", "outside", "link", "show", "router").stdout)[0]["address"]
    machine.run("ip", "neighbour", "replace", ROUTER, "lladdr", mac, "dev", "wan0")

    def copies():
        return [time for time, frame in sniffed(machine) if b"unheeded" in frame]

    with machine.started(*OUTSIDE, "python3", "-c", head_end):
        eventually(lambda: len(copies()) >= 5)
    gaps = [later - earlier for earlier, later in pairwise(copies())]
    assert gaps[:4] == pytest.approx([2, 4, 8, 16], rel=0.25)
