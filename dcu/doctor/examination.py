"""All the checks, in their order. It blocks while it reads the database."""

import inspect
import os
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable

from dcu.clock import Clock
from dcu.config.settings import Settings
from dcu.doctor import delivery, devices, own_keys, running, storage, trust, web
from dcu.doctor.findings import Finding, Patient, problem
from dcu.host.system import System
from dcu.recovery.owner import Owner

_CHECKS: dict[str, Callable[[Patient], Iterable[Finding] | Awaitable[Iterable[Finding]]]] = {
    "configuration": storage.configuration,
    "rights": storage.rights,
    "disk": storage.disk,
    "database": storage.database,
    "device key": storage.device_key,
    "own keys": own_keys.own_keys,
    "ports": devices.ports,
    "inputs": devices.inputs,
    "certificates": trust.certificates,
    "update keys": trust.update_keys,
    "daemon": running.daemon,
    "web UI": web.web,
    "delivery": delivery.delivery,
    "time": running.time,
    "root helper": running.helper,
    "units": running.units,
}


async def examine(
    settings: Settings, clock: Clock, system: System, *, quick: bool
) -> AsyncIterator[tuple[str, Finding]]:
    """Each finding with the name of its check. What is not configured gives none."""
    patient = Patient(settings, Owner.of(settings.state_dir), clock, system, quick)
    for name, check in _CHECKS.items():
        try:
            outcome = check(patient)
            for finding in await outcome if inspect.isawaitable(outcome) else outcome:
                yield name, finding
        except OSError as error:
            fix = "run this as root, or as the daemon's user" if os.geteuid() else "check the file and its disk"
            yield name, problem(f"cannot look at {error.filename}: {error.strerror}", fix)
