"""The service: starts, stops and reports the meters' updates, on order and by the schedule."""

import asyncio
import logging
from collections.abc import Sequence
from contextlib import AbstractAsyncContextManager, nullcontext
from functools import partial
from pathlib import Path
from weakref import WeakKeyDictionary

from dcu.clock import Clock
from dcu.config.firmware import FirmwareSettings
from dcu.events.log import EventLog
from dcu.events.setting import Setting
from dcu.firmware.download import shown
from dcu.firmware.meters import record as records
from dcu.firmware.meters import schedule
from dcu.firmware.meters.broadcasts import BlockBroadcast
from dcu.firmware.meters.floor import Floor
from dcu.firmware.meters.library import Library
from dcu.firmware.meters.record import Order, UpdateRecord
from dcu.firmware.meters.schedule import Rule
from dcu.firmware.meters.seat import Seat, Way
from dcu.firmware.meters.update import Update
from dcu.firmware.status import Busy, Standing, Status, UpdateFailed, record_end, record_start
from dcu.meters.broadcast import Broadcaster
from dcu.meters.gate import Gate
from dcu.meters.meter import Meter
from dcu.meters.registry import Registry
from dcu.store import values
from dcu.store.database import Database
from dcu.tasks import Tasks

log = logging.getLogger(__name__)

_FEWEST_FOR_BROADCAST = 5
_TURNS_AT_ONCE = 4
_MOST_TRIES = 6
_FIRST_RETRY = 3600.0
_SWEEP_INTERVAL = 900.0
_LAST_ID = "last meter update"
_NOT_DOWNLOADED = (Status.INVALID_URL, Status.WRONG_CERTIFICATE, Status.FAILED)


def source_of(record: UpdateRecord) -> str:
    """Without any secret."""
    return record.source if record.is_file or not record.source else shown(record.source)


class Campaigns:
    def __init__(
        self,
        settings: FirmwareSettings,
        folder: Path,
        registry: Registry,
        broadcaster: Broadcaster | None,
        database: Database,
        events: EventLog,
        clock: Clock,
    ) -> None:
        self._registry = registry
        self._broadcaster = broadcaster
        self._database = database
        self._events = events
        self._clock = clock
        self.threshold = Setting(database, events, "fewest meters for a firmware broadcast", _FEWEST_FOR_BROADCAST)
        self.paused = Setting(database, events, "firmware updates paused", False)
        self.rules: Setting[tuple[Rule, ...]] = Setting(
            database, events, "firmware schedule", (), dump=schedule.dump, load=schedule.load, tell=schedule.tell
        )
        self._last_id: int = values.get(database, _LAST_ID, 0)
        self._records = {meter: self._load(meter) for meter in registry.listed()}
        """None for a meter that has never had an update."""
        self.library = Library(folder, settings, lambda: {record.image for record in self._running()})
        self._floor = Floor(lambda: self.threshold.value if broadcaster else 0)
        self._updates: dict[Meter, tuple[Update, asyncio.Task[None]]] = {}
        self._withdrawals: dict[Meter, asyncio.Task[None]] = {}
        self._not_before: dict[Meter, float] = {}
        self._turns: WeakKeyDictionary[Gate, asyncio.Semaphore] = WeakKeyDictionary()
        self._unpaused = asyncio.Event()
        self._tasks = Tasks()
        self._apply_settings()
        for meter, record in self._records.items():
            if record and record.status.is_running:
                self._launch(meter)

    async def run(self) -> None:
        try:
            async with asyncio.TaskGroup() as group:
                if self._broadcaster:
                    group.create_task(BlockBroadcast(self._floor, self._broadcaster, self._unpaused.wait).run())
                while True:
                    await asyncio.sleep(_SWEEP_INTERVAL)
                    self._sweep()
        finally:
            await self._tasks.close()
            for meter in self._updates:
                self._save(meter)
            await self.library.close()
            self._floor.close()

    def record(self, meter: Meter) -> UpdateRecord:
        if meter not in self._records:
            record = self._records[meter] = self._load(meter)
            if record and record.status.is_running:  # it was deleted before the daemon's start, and has come back
                self._close(meter, Status.ABORTED, "the meter was deleted")
        return self._records[meter] or UpdateRecord()

    def standing(self, meter: Meter) -> Standing:
        record = self.record(meter)
        status = record.status
        if status is Status.CONNECTING and self.library.is_downloading(record.source):
            status = Status.DOWNLOADING
        checksum = bytes.fromhex(record.checksum)
        return Standing(meter.record.firmware, checksum, record.time, record.update_id, status, record.percent)

    def way(self, meter: Meter) -> str:
        """How blocks go to it now, if they do."""
        if meter not in self._updates or self.record(meter).status is not Status.TRANSFERRING:
            return ""
        return "broadcast" if self._updates[meter][0].seat.way is Way.LISTEN else "unicast"

    @property
    def is_running(self) -> bool:
        return bool(self._updates)

    async def start(self, meters: Sequence[Meter], order: Order, who: str) -> list[int]:
        """All of them or none. Gives the ids of their updates. Raises Busy."""
        if busy := [meter for meter in meters if self.record(meter).status.is_running]:
            raise Busy(f"{busy[0]} has an update running")
        for meter in meters:
            self._order(meter, order, who)
        ordered = {meter: self.record(meter) for meter in meters}
        if not await self._database.flush():
            for meter in (meter for meter in meters if ordered[meter].status.is_running):
                self._stop(meter, Status.FAILED, "the order could not be stored")
            self.tidy()
            raise Busy("the order cannot be stored")
        return [record.update_id for record in ordered.values()]

    async def abort(self, meters: Sequence[Meter], who: str) -> list[Meter]:
        """Gives those whose update was ended. Once a meter is told to activate, it is too late. Raises Busy."""
        ended = [meter for meter in meters if meter in self._updates and self._updates[meter][0].can_be_aborted]
        for meter in ended:
            self._stop(meter, Status.ABORTED, f"aborted by {who}")
        self.tidy()
        if not await self._database.flush():
            raise Busy("the updates have stopped, but that cannot be stored")
        return ended

    async def set_paused(self, paused: bool, who: str) -> bool:
        """Whether it is on disk, as for the two below."""
        return self._applied(await self.paused.change(paused, who))

    async def set_threshold(self, threshold: int, who: str) -> bool:
        return self._applied(await self.threshold.change(threshold, who))

    async def set_rules(self, rules: Sequence[Rule], who: str) -> bool:
        """A URL that is written as it is shown, without its password and query, keeps those."""
        known = {rule._replace(priority=0, url=shown(rule.url)): rule.url for rule in self.rules.value}
        rules = [rule._replace(url=known.get(rule._replace(priority=0), rule.url)) for rule in rules]
        if stored := await self.rules.change(tuple(rules), who):
            for rule in rules:
                self.library.forget(rule.url)
            self._not_before.clear()
            self._sweep()
            self.tidy()
        return stored

    def consider(self, meter: Meter) -> None:
        """The meter can be reached, and its version is known."""
        if meter in self._updates:
            self._updates[meter][0].meter_is_back()
        else:
            self._apply_rules(meter)

    def tidy(self) -> None:
        ordered = {record.source for record in self._running() if not record.is_file}
        self.library.keep_only(ordered | {rule.url for rule in self.rules.value})

    def _running(self) -> list[UpdateRecord]:
        return [record for record in self._records.values() if record and record.status.is_running]

    def _applied(self, stored: bool) -> bool:
        self._apply_settings()
        return stored

    def _apply_settings(self) -> None:
        (self._unpaused.clear if self.paused.value else self._unpaused.set)()
        self._floor.changed()

    def _sweep(self) -> None:
        for meter in self._registry.listed() if self.rules.value else ():
            self._apply_rules(meter)

    def _apply_rules(self, meter: Meter) -> None:
        if not (self.rules.value and meter.link and meter.record.surveyed and meter.record.listed):
            return
        rule, former = schedule.choose(self.rules.value, meter.record.name, meter.record.firmware), self.record(meter)
        is_due = asyncio.get_running_loop().time() >= self._not_before.get(meter, 0)
        if rule and is_due and not former.status.is_running and former.tries.get(rule.key, 0) < _MOST_TRIES:
            self._order(meter, Order(rule.url, rule.new_version or None), "the schedule", rule.key)

    def _order(self, meter: Meter, order: Order, who: str, rule: str = "") -> None:
        former, keys = self.record(meter), {rule.key for rule in self.rules.value}
        self._last_id += 1
        values.put(self._database, _LAST_ID, self._last_id)
        record = self._records[meter] = UpdateRecord(
            self._last_id,
            int(self._clock.now()),
            Status.WAITING if order.image or order.version is not None else Status.CONNECTING,
            source=order.source,
            is_file=bool(order.image),
            version=None if order.version is None else order.version.hex(),
            image=order.image,
            checksum=former.checksum,
            rule=rule,
            tries={key: tries for key, tries in former.tries.items() if key in keys},
        )
        self._save(meter)
        record_start(self._events, meter.record.device_id, record.update_id, f"{who}: {meter}: {source_of(record)}")
        self._launch(meter)

    def _load(self, meter: Meter) -> UpdateRecord | None:
        return records.load(self._database, meter.record.device_id)

    def _save(self, meter: Meter) -> None:
        records.save(self._database, meter.record.device_id, self.record(meter))

    def _turn(self, meter: Meter) -> AbstractAsyncContextManager[object]:
        return (
            self._turns.setdefault(meter.link.line, asyncio.Semaphore(_TURNS_AT_ONCE)) if meter.link else nullcontext()
        )

    def _launch(self, meter: Meter) -> None:
        seat = Seat(meter, self.record(meter), partial(self._save, meter), self._database.flush)
        update = Update(seat, self._floor, self.library, partial(self._turn, meter), self._unpaused.wait)
        if withdrawal := self._withdrawals.pop(meter, None):
            withdrawal.cancel()
        self._floor.add(seat)
        self._updates[meter] = update, self._tasks.spawn(self._carry_out(meter, update))

    async def _carry_out(self, meter: Meter, update: Update) -> None:
        try:
            status, note = Status.SUCCESS, await update.run()
        except UpdateFailed as failure:
            status, note = failure.status, str(failure)
        except Exception:
            log.exception("%s: its update failed", meter)
            status, note = Status.FAILED, "an internal error; the log shows it"
        self._end(meter, status, note)
        self._apply_rules(meter)
        self.tidy()

    def _stop(self, meter: Meter, status: Status, note: str) -> None:
        self._updates[meter][1].cancel()
        self._end(meter, status, note)

    def _end(self, meter: Meter, status: Status, note: str) -> None:
        update, _ = self._updates.pop(meter)
        self._floor.remove(update.seat)
        self._close(meter, status, note)
        self._registry.note_change(meter)
        if status is not Status.SUCCESS:
            self._withdrawals[meter] = self._tasks.spawn(update.withdraw())

    def _close(self, meter: Meter, status: Status, note: str) -> None:
        record = self.record(meter)
        if record.rule:  # only a download is tried again: each try of an image costs hours of air time
            may_retry = status in _NOT_DOWNLOADED and not record.image
            tries = record.tries[record.rule] = record.tries.get(record.rule, 0) + 1 if may_retry else _MOST_TRIES
            if may_retry:
                self._not_before[meter] = asyncio.get_running_loop().time() + _FIRST_RETRY * 2 ** (tries - 1)
        if status is Status.SUCCESS:
            record.percent, record.checksum = 100, record.image or record.checksum
        else:
            self.library.forget(record.source)
        record.status, record.note, record.time = status, note, int(self._clock.now())
        record.source = source_of(record)
        self._save(meter)
        record_end(self._events, meter.record.device_id, record.update_id, status, f"{meter}: {note}")
        log.log(logging.WARNING if status.number else logging.INFO, "%s: update %s: %s", meter, status, note)
