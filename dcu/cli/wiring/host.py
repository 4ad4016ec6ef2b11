"""The machine: the way to the root helper, and the services that rest on it."""

from functools import partial
from typing import Any

from dcu.cli.common import CommandError
from dcu.cli.wiring.assembly import Assembly
from dcu.clock import Clock
from dcu.config.host import COVERS, PORTS, POWER_FAIL, Mode
from dcu.config.settings import Settings
from dcu.control import Declined, UnknownOrder
from dcu.host.identity import identity
from dcu.host.inputs import Input
from dcu.host.override import Override
from dcu.host.parts import Host
from dcu.host.ports import Port
from dcu.host.reach import Doors
from dcu.host.restart import Restarter
from dcu.host.root.helper_socket import HelperClient
from dcu.host.sandbox import FOLDER, Sandbox
from dcu.host.sandbox_time import Chronyd, SandboxClock
from dcu.host.services import Services
from dcu.host.system import Refused
from dcu.host.timekeeper import Timekeeper
from dcu.objects.concentrator import raised_flags
from dcu.objects.host import host_objects, identity_objects
from dcu.objects.numbers import StatusFlag
from dcu.objects.run_information import Run


def clock_for(settings: Settings, machine: Clock) -> Clock:
    return SandboxClock(machine, settings.state_dir / FOLDER) if settings.host.mode is Mode.SANDBOX else machine


def connect(assembly: Assembly) -> Timekeeper:
    """Before the other parts, which need the helper and the time."""
    settings, core, clock = assembly.settings.host, assembly.core, assembly.clock
    if settings.mode is Mode.HELPER:
        assembly.helper = HelperClient(settings.socket)
    elif isinstance(clock, SandboxClock):
        from dcu.host.root.helper import Verbs

        root = assembly.settings.state_dir / FOLDER
        try:
            assembly.sandbox, chronyd = Sandbox(root, assembly.restart.set, settings.interfaces), Chronyd(root, clock)
        except OSError as error:
            raise CommandError(f"cannot use the sandbox {root}: {error.strerror}") from None
        assembly.sandbox.commands["chronyc"] = chronyd.chronyc
        assembly.helper = verbs = Verbs(assembly.sandbox, lambda: settings)
        assembly.keep_running(chronyd.run())
        assembly.keep_running(verbs.run())
    return Timekeeper(assembly.helper, settings.ntp_servers, core.database, core.events, clock)


def wire(assembly: Assembly, time: Timekeeper, doors: Doors) -> Host:
    settings, helper, core = assembly.settings.host, assembly.helper, assembly.core
    database, events = core.database, core.events
    assembly.host = host = Host(
        identity(settings, core.keyring.first_title),
        time,
        {name: Port(name, settings, helper, doors, database, events) for name in PORTS},
        Services(assembly.settings.dcsap, helper, doors, database, events),
        Restarter(helper, doors, events, assembly.restart),
        {name: Input(name, wiring, database, events) for name, wiring in settings.inputs.items()},
        Override(database, events, "packet log", False, lambda on: "on" if on else "off"),
    )
    for run_part in (time.run, host.services.run, host.restarter.run):
        assembly.keep_running(run_part())
    for port in host.ports.values():
        assembly.keep_running(port.run())
    for contact in host.inputs.values():
        assembly.keep_running(contact.run())
    core.tracer.is_logged = lambda: host.packet_log.value

    def is_active(*names: str) -> bool:
        return any(host.inputs[name].active for name in names if name in host.inputs)

    assembly.troubles += [
        (StatusFlag.COVER_OPEN, partial(is_active, *COVERS)),
        (StatusFlag.POWER_FAILING, partial(is_active, POWER_FAIL)),
    ]
    run = Run(database, assembly.clock, host.restarter)
    plc_mac = partial(_plc_mac, assembly)
    shared = identity_objects(host, assembly.version, assembly.troubles, plc_mac, assembly.clock)
    assembly.own.append(lambda who: [*shared, run.cosem(who), *host_objects(host, who)])
    assembly.orders["host"] = partial(_carry_out, assembly, host)
    return host


def _plc_mac(assembly: Assembly) -> bytes:
    return assembly.network.own_mac if assembly.network else b""


async def _carry_out(assembly: Assembly, host: Host, request: list[Any], who: str) -> object:
    """For dcu host."""
    lists = host.lists()
    try:
        match request:
            case ["status"]:
                return await _status(assembly, host)
            case ["read", str(name)] if name in lists:
                return await lists[name].read()
            case ["write", str(name), *entries] if name in lists:
                await lists[name].write(list(map(str, entries)), who)
            case ["confirm", str(name)] if name in host.ports:
                await host.ports[name].confirm(who)
            case ["synchronise"]:
                await host.time.synchronise(who)
            case _:
                raise UnknownOrder
    except (ValueError, Refused) as error:
        raise Declined(str(error)) from None
    return None


async def _status(assembly: Assembly, host: Host) -> dict[str, object]:
    async def port_status(port: Port) -> dict[str, object] | None:
        try:
            return (await port.status())._asdict() if port.is_ours else None
        except Refused as refusal:
            return {"problem": str(refusal)}

    return {
        "mode": assembly.settings.host.mode,
        **host.identity._asdict(),
        "time": int(assembly.clock.now()),
        "synchronised": host.time.is_synchronised(),
        "time_source": host.time.status.source if host.time.status else "",
        "ntp": host.time.servers,
        **{name: await port_status(port) for name, port in host.ports.items()},
        "services": await host.services.entries(),
        "inputs": {name: {"active": one.active, "problem": one.problem} for name, one in host.inputs.items()},
        "troubles": sorted(str(flag.name).lower() for flag in raised_flags(assembly.troubles)),
    }
