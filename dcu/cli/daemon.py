"""The concentrator, put together."""

import asyncio
import contextlib
import logging
from collections.abc import AsyncIterator, Coroutine
from typing import Any, NamedTuple

from dcu import __version__
from dcu.cli.common import CommandError
from dcu.clock import Clock
from dcu.config.settings import Settings
from dcu.config.values import Endpoint
from dcu.dcsap.server import Server
from dcu.events import EventLog, Reason
from dcu.meters import wired
from dcu.meters.families import Families
from dcu.meters.fleet import Fleet
from dcu.meters.power_line import PowerLineLinks
from dcu.meters.registry import Registry
from dcu.network import describe
from dcu.objects.cached_profiles import CachedProfiles
from dcu.objects.concentrator import Statistics, concentrator_objects
from dcu.objects.devices import Devices
from dcu.objects.event_list import event_list
from dcu.objects.meter_list import meter_list
from dcu.objects.numbers import StatusFlag
from dcu.profiles.agenda import Agenda
from dcu.profiles.cache import Cache
from dcu.profiles.clocks import ClockKeeper
from dcu.profiles.collector import Collector
from dcu.profiles.retention import Retention
from dcu.profiles.visit import Services
from dcu.store.database import Database
from dcu.tasks import Tasks
from plc.modem import Modem
from plc.prime.driver import PrimeModem

log = logging.getLogger(__name__)


class Daemon(NamedTuple):
    dcsap: Endpoint
    modem: Modem | None
    failed: asyncio.Event
    """Set when a part that should run for ever has ended. Only a restart mends that."""


@contextlib.asynccontextmanager
async def running(settings: Settings, clock: Clock) -> AsyncIterator[Daemon]:
    """Raises ConfigError, StoreError and CommandError."""
    families = Families(settings)
    async with contextlib.AsyncExitStack() as stack:
        database = Database(settings.state_dir)
        stack.push_async_callback(database.close)
        events = EventLog(database, clock)
        events.record(Reason.START, comment=__version__.encode())
        registry = Registry(settings, families, database, events, clock)
        fleet = Fleet(registry, clock)
        failed = asyncio.Event()

        def keep_running(part: Coroutine[Any, Any, None]) -> None:
            """Parts stop in the reverse order of their start."""
            owner = Tasks()
            owner.spawn(part).add_done_callback(lambda _: failed.set())
            stack.push_async_callback(owner.close)

        cache = Cache(database)
        keeper = ClockKeeper(settings.clock, registry, events, clock)
        retention = Retention(settings.collection, database, cache, registry, keeper, clock)
        agenda = Agenda(settings.collection, settings.zone, cache)
        collector = Collector(
            registry, Services(cache, agenda, keeper, clock, settings.collection.retention), retention
        )
        fleet.on_reachable = collector.consider
        modem = PrimeModem(settings.modem.port, settings.modem.baud, settings.modem.mac) if settings.modem else None
        links = PowerLineLinks(modem, fleet, events) if modem else None

        troubles = {
            StatusFlag.MODEM_DOWN: lambda: links is not None and not links.is_up,
            StatusFlag.TIME_NOT_VALID: lambda: not keeper.time_is_valid,
            StatusFlag.STORAGE: lambda: retention.storage_is_short,
        }
        statistics, profiles = Statistics(), CachedProfiles(cache, collector, settings.zone)
        shared = [
            meter_list(registry, profiles),
            event_list(events),
            *concentrator_objects(statistics, clock, troubles),
        ]
        server = Server(settings.dcsap, Devices(shared, statistics, registry, fleet, profiles))
        try:
            address = await server.start()
        except OSError as error:
            raise CommandError(f"cannot listen on {settings.dcsap.listen} for DCSAP: {describe(error)}") from None
        keep_running(fleet.run())
        if modem and links:
            keep_running(modem.run(links))
        for entry in settings.wired:
            keep_running(wired.keep_connected(entry, fleet))
        keep_running(retention.run())
        keep_running(collector.run())
        stack.push_async_callback(server.close)
        if settings.web:
            log.info("this version has no web UI, so nothing listens on %s", settings.web)
        yield Daemon(address, modem, failed)
