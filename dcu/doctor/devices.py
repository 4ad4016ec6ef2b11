"""Serial ports and inputs. None is opened: that can reset a modem, or take a line from the daemon."""

import contextlib
import grp
import os
import re
import stat
from collections.abc import Iterator
from pathlib import Path

from dcu.doctor.findings import RESTART, Finding, Patient, ok, problem, quoted

_TAKEN_BY_LOGIND = {
    ("switch", 0): "HandleLidSwitch",
    ("key", 116): "HandlePowerKey",
    ("key", 356): "HandlePowerKey",
    ("key", 142): "HandleSuspendKey",
    ("key", 205): "HandleHibernateKey",
    ("key", 408): "HandleRebootKey",
}
_LOGIND = "etc/systemd/logind.conf"


def ports(patient: Patient) -> Iterator[Finding]:
    settings = patient.settings
    names = [settings.modem.port] if settings.modem else []
    names += [entry.port for entry in settings.wired if isinstance(entry.port, str)]
    for name in dict.fromkeys(names):
        yield _device(patient, Path(name), os.R_OK | os.W_OK, "ls /dev/serial/by-id /dev/tty[ASU]*")
        if Path(name).resolve().name in _consoles(patient):
            yield problem(f"{name} is also the kernel's console", "take its console= out of the kernel's command line")


def inputs(patient: Patient) -> Iterator[Finding]:
    for name, wiring in patient.settings.host.inputs.items():
        finding = _device(patient, wiring.device, os.R_OK, "ls /dev/gpiochip* /dev/input/by-path")
        yield finding._replace(text=f"{name}: {finding.text}")
        if (setting := _TAKEN_BY_LOGIND.get((wiring.kind, wiring.number))) and _logind(patient, setting) != "ignore":
            yield problem(
                f"{name}: systemd-logind takes {wiring.kind} {wiring.number} as an order to sleep or shut down",
                f"set {setting}=ignore in /{_LOGIND}; systemctl restart systemd-logind",
            )


def _logind(patient: Patient, setting: str) -> str | None:
    """The last line counts, and drop-ins come after the main file."""
    root, values = patient.system.root, []
    drop_ins = [path for top in ("usr/lib", "etc") for path in (root / top).glob("systemd/logind.conf.d/*.conf")]
    for path in [root / _LOGIND, *sorted(drop_ins, key=lambda path: path.name)]:
        with contextlib.suppress(OSError):
            values += re.findall(rf"(?m)^[ \t]*{setting}[ \t]*=[ \t]*(\S*)", path.read_text(errors="replace"))
    return values[-1] if values else None


def _device(patient: Patient, path: Path, mode: int, listing: str) -> Finding:
    try:
        status = path.stat()
    except OSError as error:
        return problem(f"{path}: {error.strerror}", f"check the cable and the setting; candidates: {listing}")
    if not (stat.S_ISCHR(status.st_mode) or stat.S_ISFIFO(status.st_mode)):
        return problem(f"{path} is not a device", f"correct the setting; candidates: {listing}")
    if patient.may(path, mode):
        return ok(f"{path} is there, and {patient.user} may use it")
    groups = {group.gr_gid: group.gr_name for group in grp.getgrall()}
    if status.st_gid and status.st_gid in groups and status.st_mode >> 3 & mode == mode:
        fix = f"adduser {patient.user} {groups[status.st_gid]}; {RESTART}"
    else:
        fix = f"add a udev rule that gives {quoted(path)} to a group of {patient.user}, with mode 660"
    return problem(f"{patient.user} may not use {path}", fix)


def _consoles(patient: Patient) -> list[str]:
    try:
        return (patient.system.root / "sys/class/tty/console/active").read_text().split()
    except OSError:
        return []
