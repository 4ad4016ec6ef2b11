"""The DLMS server."""

from typing import Any

from dcu.cli.common import CommandError
from dcu.cli.wiring.assembly import Assembly
from dcu.config.dlms import DlmsSettings
from dcu.dlms_server.addresses import Addresses
from dcu.dlms_server.alarms import Alarms
from dcu.dlms_server.parts import Parts
from dcu.dlms_server.security_setups import SecuritySetups
from dcu.dlms_server.sentry import Sentry
from dcu.dlms_server.server import LOCAL, REMOTE, DlmsServer
from dcu.host.head_ends import HeadEnds
from dcu.host.override import Override
from dcu.host.parts import Host
from dcu.host.system import Refused
from dcu.line.broadcasting.broadcasts import Broadcasts
from dcu.objects.cached_profiles import CachedProfiles
from dcu.objects.devices import Devices
from dcu.profiles.cache import Cache


async def wire(
    assembly: Assembly,
    settings: DlmsSettings,
    host: Host,
    devices: Devices,
    profiles: CachedProfiles,
    cache: Cache,
    broadcasts: Broadcasts | None,
) -> DlmsServer:
    """Raises CommandError."""
    core = assembly.core
    database, events = core.database, core.events
    parts = Parts(
        clock=assembly.clock,
        zone=assembly.settings.zone,
        version=assembly.version,
        host=host,
        may_set_clock=assembly.helper is not None,
        troubles=assembly.troubles,
        events=events,
        devices=devices,
        profiles=profiles,
        cache=cache,
        broadcasts=broadcasts,
        keys=core.own_keys,
        setups=SecuritySetups(core.own_keys, database, events),
        addresses=Addresses(core.registry, database),
        alarms=[Alarms(number, assembly.troubles, database, events) for number in (0, 1)],
        sentry=Sentry(events, settings.failures_for_alarm),
        idle_timeout=Override(database, events, "dlms.idle_timeout", settings.idle_timeout, "{} s".format),
    )
    head_ends = {REMOTE: HeadEnds("dlms.allow", settings.remote, database, events)}
    if settings.local:
        head_ends[LOCAL] = HeadEnds("dlms.local.allow", settings.local, database, events)
    server = DlmsServer(head_ends, parts)
    assembly.stack.push_async_callback(server.close)
    try:
        await server.start()
    except Refused as error:
        raise CommandError(str(error)) from None
    for port in host.ports.values():
        port.witnesses.append(server.contacts)

    async def status(request: list[Any], who: str) -> object:
        return {name: address.port for name, address in server.addresses.items()}

    assembly.orders["dlms status"] = status
    return server
