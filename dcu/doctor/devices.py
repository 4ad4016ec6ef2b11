"""Serial ports and inputs. None is opened: that can reset a modem, or take a line from the daemon."""

import grp
import os
import stat
from collections.abc import Iterator
from pathlib import Path

from dcu.doctor.findings import RESTART, Finding, Patient, ok, problem, quoted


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
