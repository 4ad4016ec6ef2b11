"""The registry: which meters there are, their device ids for good, and the sequence of changes to them."""

import asyncio
import itertools
import logging
import secrets
from collections.abc import Callable

from dcu.clock import Clock
from dcu.config.links import WiredSettings
from dcu.config.settings import Settings
from dcu.events.log import EventLog
from dcu.events.reasons import Reason
from dcu.meters.associations.access import Access
from dcu.meters.families import Families
from dcu.meters.links.link import POWER_LINE, Link, Medium
from dcu.meters.links.power_line import mac_location
from dcu.meters.meter import Deleted, Inaccessible, Meter
from dcu.security.credentials import Role
from dcu.security.keyring import Keyring
from dcu.store import meters as table
from dcu.store import values
from dcu.store.database import Database
from dcu.store.meters import MeterRecord

log = logging.getLogger(__name__)

CAPACITY = 4096

_FIRST_ID, _LEAST_SEQ = "first new device id", "least change sequence"
_ID_BLOCK, _ID_BLOCKS = 10_000, 100_000


class Full(Exception):
    """The registry cannot take another meter now."""


class Registry:
    def __init__(
        self,
        settings: Settings,
        families: Families,
        keyring: Keyring,
        database: Database,
        events: EventLog,
        clock: Clock,
    ) -> None:
        self._keyring = keyring
        self._families = families
        self.client_addresses = {
            rule.address
            for family in families.by_name.values()
            for role, rule in family.clients.items()
            if role is not Role.BROADCAST
        }
        self._database = database
        self._events = events
        self._clock = clock
        self._by_id: dict[int, Meter] = {}
        self._by_name: dict[bytes, Meter] = {}
        self._by_location: dict[str, Meter] = {}
        self._by_text: dict[str, Meter] = {}
        self.on_change: list[Callable[[Meter], None]] = []
        """Called whenever a meter's record is saved."""
        wired = {entry.location: entry for entry in settings.wired}
        records = sorted(table.load(database), key=lambda record: record.change_seq)
        self._seq = self._stored_seq = _last_seq(database, records)
        self._first_id: int | None = values.get(database, _FIRST_ID)
        for record in records:
            meter = self._add(record, wired.get(record.location))
            self._by_location[record.location] = meter
            if not (settings.modem if record.medium in POWER_LINE else meter.wired):
                meter.bar(lambda: Inaccessible("its link is not configured"))
                self.set_present(meter, False)

    def get(self, device_id: int) -> Meter | None:
        meter = self._by_id.get(device_id)
        return meter if meter and meter.record.listed else None

    def ever(self, device_id: int) -> Meter | None:
        """Also a deleted one."""
        return self._by_id.get(device_id)

    def listed(self) -> list[Meter]:
        return [meter for meter in self._by_id.values() if meter.record.listed]

    def listed_on(self, *media: Medium) -> list[Meter]:
        return [meter for meter in self.listed() if meter.record.medium in media]

    def deleted(self) -> list[Meter]:
        return [meter for meter in self._by_id.values() if not meter.record.listed and meter.record.change_seq]

    def named(self, text: str) -> Meter | None:
        """By its name as it is shown, in any letter case."""
        meter = self._by_text.get(text.strip().upper())
        return meter if meter and meter.record.listed else None

    def last_at(self, location: str) -> Meter | None:
        meter = self._by_location.get(location)
        return meter if meter and meter.record.location == location else None

    def listed_at(self, location: str) -> Meter | None:
        meter = self.last_at(location)
        return meter if meter and meter.record.listed else None

    async def flush(self) -> bool:
        seq = self._seq
        if stored := await self._database.flush():
            self._stored_seq = max(self._stored_seq, seq)
        return stored

    async def stored_seq(self) -> int:
        """The last change that no crash can take back. That is the last change of all, unless the disk fails."""
        for _ in range(3):
            if self._stored_seq == self._seq or not await self.flush():
                break
        return self._stored_seq

    async def enrol(self, name: bytes, wired: WiredSettings | None) -> Meter:
        """The meter of this name, with its device id safely on disk. A new one is not listed yet. Raises Full."""
        meter = self._by_name.get(name)
        if meter and meter.record.listed:
            return meter
        if len(self._by_id) >= CAPACITY and len(self.listed()) >= CAPACITY:
            raise Full(f"the list is full at {CAPACITY} meters; delete those that are gone")
        meter = meter or self._add(MeterRecord(self._new_id(), name), wired)
        self.save(meter)
        if not await self.flush():
            raise Full("its device id cannot be stored")
        return meter

    def place(self, meter: Meter, link: Link) -> None:
        """Notes where the meter is now."""
        record = meter.record
        moved = record.location != link.location
        record.phase *= not moved
        record.medium, record.location, record.serial = link.medium, link.location, link.serial
        record.plc_address, record.parent_id, record.level = link.plc_address, 0, 0
        if (former := self.last_at(link.location)) and former is not meter:
            former.record.serial = b""  # its modem has moved to this meter, so it must not be known by it again
            self.save(former)
        self._by_location[link.location] = meter
        meter.access.place(self._families.of(record.name, link.wired), link.wired)
        if moved and record.present:
            self.note_change(meter)

    def set_present(self, meter: Meter, present: bool) -> None:
        record = meter.record
        if record.present != present:
            record.present = present
            record.listed |= present
            self.note_change(meter)
            self._events.record(Reason.METER_STATE, present, record.name, source=record.device_id)
            log.info("%s (device %d) is %s", meter, record.device_id, "present" if present else "gone")

    def delete(self, meter: Meter) -> None:
        """Takes the meter off the list. If it ever comes back, it has its device id again."""
        meter.record.listed = meter.record.present = meter.record.surveyed = False
        meter.forget_refusals()
        meter.bar(Deleted)
        self.note_change(meter)
        log.info("%s (device %d) is deleted", meter, meter.record.device_id)

    def note_change(self, meter: Meter) -> None:
        self._seq += 1
        meter.record.change_seq, meter.record.change_time = self._seq, int(self._clock.now())
        self.save(meter)

    def save(self, meter: Meter) -> None:
        table.save(self._database, self.current(meter))
        for callback in self.on_change:
            callback(meter)

    def current(self, meter: Meter) -> MeterRecord:
        """The record, brought up to date with the things that change too often to be stored each time."""
        record = meter.record
        if meter.link and (position := meter.link.position()):
            parent = self.listed_at(mac_location(position.parent)) if position.parent else None
            record.parent_id = parent.record.device_id if parent else 0
            record.level, record.phase = position.level, position.phase or record.phase
        heard, meter.history.last_heard = meter.history.last_heard, None
        if heard is not None:
            record.last_contact = round(self._clock.now() - (asyncio.get_running_loop().time() - heard))
        return record

    def _new_id(self) -> int:
        first = self._first_id or max(self._by_id, default=0) + 1
        return next(number for number in itertools.count(first) if number not in self._by_id)

    def _add(self, record: MeterRecord, wired: WiredSettings | None) -> Meter:
        meter = Meter(record, Access(record, self._families.of(record.name, wired), wired, self._keyring, self._events))
        self._by_id[record.device_id] = self._by_name[record.name] = self._by_text[str(meter).upper()] = meter
        return meter


def leap(database: Database, ahead: Callable[[int], int]) -> None:
    """For a database that was put back. Every meter counts as changed, since a head-end may know it otherwise.

    New meters get their ids from a block that is drawn by lot: a fixed step would end in the same place each time
    that one backup is restored.
    """
    records = sorted(table.load(database), key=lambda record: record.change_seq)
    seq = ahead(_last_seq(database, records))
    values.put(database, _LEAST_SEQ, seq)
    for number, record in enumerate(records, seq + 1):
        record.change_seq = number
        table.save(database, record)
    known = [0, values.get(database, _FIRST_ID, 0), *(record.device_id for record in records)]
    taken = {number // _ID_BLOCK + following for number in known for following in (0, 1)}
    while (block := secrets.randbelow(_ID_BLOCKS)) in taken:
        pass
    values.put(database, _FIRST_ID, block * _ID_BLOCK + 1)


def _last_seq(database: Database, records: list[MeterRecord]) -> int:
    least: int = values.get(database, _LEAST_SEQ, 0)
    return max([least, *(record.change_seq for record in records)])
