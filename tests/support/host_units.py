"""The daemon and the root helper, from the source tree, as services of a throw-away machine.

The helper runs in the package's own units, so that their confinement is tested too.
"""

import json

from tests.support.machine import FROM_SOURCE, SOURCE
from tests.support.processes import eventually

CONFIG = "/etc/dcu-gateway/dcu.toml"
HELPER = "dcu-gateway-helper"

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
    **{
        f"/etc/systemd/system/{unit}": (SOURCE / "packaging/systemd" / unit).read_text().replace("/usr/bin/dcu", _DCU)
        for unit in (f"{HELPER}.socket", f"{HELPER}.service")
    },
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
    for command in ["useradd --system --user-group dcu", f"systemctl enable daemon {HELPER}.socket", *prepare]:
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
