"""The concentrator, put together."""

import asyncio
import contextlib
import logging
from collections.abc import AsyncIterator
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

from dcu import control
from dcu.cli.common import CommandError, Exit
from dcu.cli.wiring import (
    broadcasts,
    campaigns,
    delivery,
    host,
    modem_upgrade,
    own_update,
    storage,
    watchdog,
    web,
    wired,
)
from dcu.cli.wiring.assembly import Assembly
from dcu.cli.wiring.core import Core, opened
from dcu.clock import Clock
from dcu.config.settings import Settings
from dcu.config.values import Endpoint
from dcu.dcsap import session
from dcu.dcsap.server import Server
from dcu.dlms.cosem import CosemObject
from dcu.events.reasons import Incident, Reason
from dcu.host.system import Refused
from dcu.line.network import Network
from dcu.meters.fleet import Fleet
from dcu.meters.meter import Meter
from dcu.meters.silence import SilenceWatch
from dcu.objects.associations import association_objects
from dcu.objects.cached_profiles import CachedProfiles
from dcu.objects.concentrator import Statistics, concentrator_objects
from dcu.objects.devices import Devices
from dcu.objects.event_list import EventList
from dcu.objects.meter_information import meter_information
from dcu.objects.meter_list import meter_list
from dcu.objects.network import network_objects
from dcu.objects.numbers import StatusFlag
from dcu.profiles.cache import Cache
from dcu.profiles.collection.clocks import ClockKeeper
from dcu.profiles.collection.collector import Collector
from dcu.profiles.collection.visit import Services
from dcu.profiles.planning.agenda import Agenda
from dcu.profiles.planning.planner import Planner
from dcu.profiles.retention import Retention
from dcu.security.certificates import CertificateError
from dcu.security.file_audit import audit_files
from dcu.security.tls import TrustKeeper
from dcu.tcp import describe
from plc.modem import Modem

if TYPE_CHECKING:
    from dcu.dlms_server.server import DlmsServer
    from webui.server import WebServer

log = logging.getLogger(__name__)


class Daemon(NamedTuple):
    dcsap: Endpoint
    dcsap_tls: Endpoint | None
    modem: Modem | None
    failed: asyncio.Event
    """Set when a part that should run for ever has ended. Only a restart mends that."""
    restart: asyncio.Event
    """Set when somebody has ordered one."""
    web: "WebServer | None"
    dlms: "DlmsServer | None"


def _note_start(settings: Settings, core: Core, version: str) -> None:
    events, vault = core.events, core.keyring.vault
    events.record(Reason.START, comment=version.encode())
    if vault.unreadable:
        events.incident(
            Incident.DEVICE_KEY, f"the device key does not open {len(vault.unreadable)} of the stored secrets"
        )
    audit_files(settings.written | core.families.written, vault, events)


@contextlib.asynccontextmanager
async def running(settings: Settings, clock: Clock) -> AsyncIterator[Daemon]:
    """Raises ConfigError, StoreError and CommandError."""
    if settings.web:
        web.load_aiohttp()
    clock = host.clock_for(settings, clock)
    async with contextlib.AsyncExitStack() as stack:
        core = await stack.enter_async_context(opened(settings, clock))
        database, _, events, keyring, registry, rotator, tracer, own_keys = core
        try:
            trust = TrustKeeper(tls, database, keyring.vault, events, clock) if (tls := settings.dcsap.tls) else None
        except CertificateError as error:
            raise CommandError(f"dcsap.tls: {error}", Exit.USAGE) from None
        fleet, cache = Fleet(registry, events, clock), Cache(database)
        network = Network(settings.modem, fleet, registry, database, keyring.vault, events) if settings.modem else None
        assembly = Assembly(settings, clock, core, fleet, network, stack)
        assembly.own_keys = own_keys if settings.dlms or settings.delivery else None
        timekeeper = host.connect(assembly)
        keeper = ClockKeeper(settings.clock, registry, events, clock, timekeeper.is_synchronised)
        retention = Retention(settings.collection, database, cache, registry, keeper, clock)
        agenda = Agenda(Planner(settings.collection, settings.zone, cache, database, events), settings.zone, cache)
        collector = Collector(
            registry, Services(cache, agenda, keeper, clock, settings.collection.retention), retention
        )
        fleet.on_reachable += [collector.consider, rotator.consider]
        keyring.on_change = fleet.credentials_changed
        if network:
            fleet.on_reachable.append(network.consider)
            network.modem.tap, keyring.on_network_keys = tracer.tap, network.modem.admission_changed

        assembly.troubles += [
            (StatusFlag.MODEM_DOWN, lambda: network is not None and not network.links.is_up),
            (StatusFlag.TIME_NOT_VALID, lambda: not keeper.time_is_valid),
            (StatusFlag.STORAGE, lambda: retention.storage_is_short),
        ]
        keep_running = assembly.keep_running
        keep_running(events.run())
        keep_running(fleet.run())
        if network:
            keep_running(network.run())
        wired.wire(assembly)
        keep_running(SilenceWatch(settings.unheard_after, registry, events, clock).run())
        keep_running(retention.run())
        keep_running(collector.run())
        keep_running(rotator.run())
        updates = campaigns.wire(assembly)
        modem_upgrades = modem_upgrade.wire(assembly)
        broadcaster = broadcasts.wire(assembly, keeper)
        courier = delivery.wire(assembly, cache, agenda, collector)
        update = own_update.wire(assembly)
        _note_start(settings, core, assembly.version)
        storage.wire(assembly)
        watchdog.wire(assembly)

        statistics, profiles = Statistics(), CachedProfiles(cache, collector, settings.zone)
        event_list = EventList(events, settings.dcsap.reasons)
        shared = [
            meter_list(registry, profiles, lambda meter: updates.standing(meter).status),
            *concentrator_objects(statistics, clock, assembly.troubles),
        ]
        if network:
            assembly.own.append(partial(network_objects, network))

        def own(who: str) -> list[CosemObject]:
            return [*shared, event_list.cosem(who), *(one for more in assembly.own for one in more(who))]

        def about(meter: Meter, who: str) -> list[CosemObject]:
            information = meter_information(meter, fleet, profiles, events, who)
            added = [one for more in assembly.about for one in more(meter, who)]
            return [information, profiles.listing(meter), *association_objects(meter, keyring, rotator, who), *added]

        devices = Devices(own, about, registry, profiles, events)
        server = Server(settings.dcsap, session.Services(devices, statistics, events, event_list), trust)
        stack.push_async_callback(server.close)
        doors = web.AllDoors(server)
        machine = host.wire(assembly, timekeeper, doors)
        if settings.dlms:
            from dcu.cli.wiring import dlms  # it takes no memory unless it is configured

            doors.dlms = await dlms.wire(assembly, settings.dlms, machine, devices, profiles, cache, broadcaster)
        web_server = await web.wire(
            assembly,
            machine,
            doors,
            cache=cache,
            collector=collector,
            agenda=agenda,
            retention=retention,
            keeper=keeper,
            profiles=profiles,
            statistics=statistics,
            server=server,
            trust=trust,
            campaigns=updates,
            modem_upgrades=modem_upgrades,
            own_update=update,
            courier=courier,
            dlms=doors.dlms,
        )
        try:
            await stack.enter_async_context(
                control.serving(settings.state_dir / control.DAEMON_SOCKET, assembly.carry_out)
            )
        except OSError as error:
            log.warning("dcu keys and dcu trace cannot reach this daemon, for want of a socket: %s", describe(error))
        try:
            addresses = await server.start(machine.services.switched_on)
        except Refused as error:
            raise CommandError(str(error)) from None
        modem = network.modem if network else None
        yield Daemon(*addresses, modem, assembly.failed, assembly.restart, web_server, doors.dlms)
