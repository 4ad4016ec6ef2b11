"""The daemon and the root helper, from the source tree, as services of a throw-away machine."""

import json
import time

from tests.support.machine import FROM_SOURCE
from tests.support.processes import eventually

CONFIG = "/etc/dcu-gateway/dcu.toml"

_DCU = "/usr/bin/" + " ".join(FROM_SOURCE)
_FILES = {
    "/etc/default/chrony": 'DAEMON_OPTS="-F 1 -x"\n',
    "/etc/systemd/system/chrony.service.d/no-clock.conf": "[Unit]\nConditionCapability=\n",
    "/etc/systemd/system/daemon.service": f"""
[Service]
User=dcu
StateDirectory=dcu-gateway
ExecStart={_DCU} serve --config {CONFIG}
[Install]
WantedBy=multi-user.target
""",
    "/etc/systemd/system/helper.socket": """
[Socket]
ListenStream=/run/dcu-gateway-helper.sock
SocketGroup=dcu
SocketMode=0660
[Install]
WantedBy=sockets.target
""",
    "/etc/systemd/system/helper.service": f"""
[Service]
ExecStart={_DCU} helper --config {CONFIG}
Restart=always
CapabilityBoundingSet=CAP_DAC_OVERRIDE CAP_NET_ADMIN
ProtectSystem=strict
ReadWritePaths=/run /etc/chrony/sources.d /etc/systemd/network
RestrictAddressFamilies=AF_UNIX AF_NETLINK
""",
}


def install(machine, settings="", files=None, prepare=()):
    """And boots. `settings` are more lines for [host]."""
    machine.boot(systemd=False)
    configuration = f"""state_dir = "/var/lib/dcu-gateway"
[dcsap]
listen = "0.0.0.0"
allow = ["0.0.0.0/0"]
[host]
mode = "helper"
{settings}
"""
    for path, content in (_FILES | {CONFIG: configuration} | (files or {})).items():
        machine.write(path, content)
    machine.run("sed", "-i", "/^pool/d", "/etc/chrony/chrony.conf")
    for command in ["useradd --system --user-group dcu", "systemctl enable daemon helper.socket", *prepare]:
        machine.run(*command.split())
    power_cycle(machine)


def power_cycle(machine):
    machine.cut_power()
    machine.boot()
    until_up(machine)


def until_up(machine):
    eventually(lambda: host(machine, "status", check=False).returncode == 0)


def host(machine, *arguments, **options):
    return machine.dcu("host", *arguments, "--config", CONFIG, **options)


def status(machine):
    return json.loads(host(machine, "status", "--json").stdout)


def told(machine, reason):
    events = map(json.loads, machine.dcu("events", "--json", "--after", 0).stdout.splitlines())
    return [(event["status"], event["comment"]) for event in events if event["reason"] == reason]


def eventually_within(condition):
    began = time.monotonic()
    eventually(condition)
    return time.monotonic() - began
