"""A damaged database: finding that out at the start, salvaging it, and not letting anybody forget the copy."""

import asyncio
import contextlib
import logging
import os
import shutil
from functools import partial
from pathlib import Path

from dcu.clock import Clock
from dcu.config.values import DAY
from dcu.events.log import EventLog
from dcu.events.reasons import Reason
from dcu.profiles.retention import RESERVE
from dcu.recovery import leap, swap
from dcu.recovery.leap import Outcome
from dcu.recovery.rows import CHECKS
from dcu.store import pages, tables
from dcu.store.builder import building
from dcu.store.database import FILE_NAME, SUSPECT, Damaged, Database, StoreError, reading
from dcu.store.salvage import Salvage
from dcu.store.schema import APPLICATION_ID, MIGRATIONS

log = logging.getLogger(__name__)

_ROOM_TO_LEAVE = 4 * RESERVE
_REMINDER_INTERVAL = 7 * DAY
_BROKEN_WAL = "its WAL is broken"


def open_database(state_dir: Path, clock: Clock) -> Database:
    """Raises StoreError."""
    return Database(state_dir, partial(_prepare, state_dir, clock))


def find_damage(path: Path, *, whole: bool, at_rest: bool = False) -> str | None:
    """Raises StoreError if there is no telling."""
    try:
        if path.is_file() and not path.stat().st_size:  # SQLite would delete the WAL, and begin afresh
            return "the file is empty"
        with reading(path, at_rest=at_rest) as reader:
            tables.verify(reader, CHECKS, whole=whole)
    except Damaged as error:
        return str(error).removeprefix("cannot read the database: ")
    except MemoryError:  # SQLite says so of some garbled rows of its schema, however much memory is free
        return "SQLite cannot load it"
    return None


def _prepare(state_dir: Path, clock: Clock) -> None:
    swap.settle(state_dir)
    whole = os.path.lexists(state_dir / SUSPECT)
    try:
        damage = _BROKEN_WAL if pages.wal_is_broken(state_dir / FILE_NAME) else None
        damage = damage or find_damage(state_dir / FILE_NAME, whole=whole)
        if not damage and pages.forbids_writing(state_dir / FILE_NAME):
            damage = "its header forbids writing"
    except StoreError:
        return  # it is new, or not ours, or the disk is at fault; opening it will tell
    if damage:
        log.error("%s is damaged: %s; salvaging what can be read", state_dir / FILE_NAME, damage)
        _salvage(state_dir, damage, clock.now())
    elif whole:
        log.warning("a check of the whole database has found no damage")
        (state_dir / SUSPECT).unlink()


def _salvage(state_dir: Path, damage: str, now: float) -> None:
    path = state_dir / FILE_NAME
    with pages.opened(path) as old:
        application, version, *_ = old.header or (APPLICATION_ID, 0)
        if application != APPLICATION_ID:
            raise StoreError(f"{path} is another program's database; choose another state_dir")
        if version > len(MIGRATIONS):
            raise StoreError(f"{path} was written by a newer version of dcu-gateway; install that version again")
        try:
            with building(swap.begin(state_dir), version if version > 0 else len(MIGRATIONS)) as builder:
                lost = Salvage(old, builder, CHECKS, lambda: shutil.disk_usage(state_dir).free > _ROOM_TO_LEAVE).run()
                losses = f"rows may be lost from: {', '.join(lost)}" if lost else "every row was salvaged"
                if damage == _BROKEN_WAL:
                    losses = "the latest changes to every table are lost" + f"; {losses}" * bool(lost)
                leap.prepare(
                    builder,
                    Outcome.DAMAGED,
                    f"the database was damaged ({damage}) and is set aside; {losses}",
                    counters_lost=bool({"counters", "named_values"} & set(lost)),
                    new_network="g3_members" in lost,
                )
        except StoreError as error:
            swap.discard(state_dir)
            raise StoreError(f"{path} is damaged, and stays as it is for now: {error}") from None
    log.error("the damaged database is kept in %s", swap.decide(state_dir, swap.DAMAGED, now))


class Reminder:
    """Nothing that was set aside is ever deleted, so somebody has to hear of the room that it takes."""

    def __init__(self, state_dir: Path, events: EventLog) -> None:
        self._state_dir = state_dir
        self._events = events

    def has_damaged_copy(self) -> bool:
        with contextlib.suppress(OSError):
            return bool(swap.copies(self._state_dir, swap.DAMAGED))
        return False

    async def run(self) -> None:
        while True:
            if kept := swap.copies(self._state_dir, swap.DAMAGED) + swap.copies(self._state_dir, swap.BEFORE_RESTORE):
                megabytes = sum(copy.size for copy in kept) / 2**20
                text = f"databases that were set aside in {self._state_dir}: {len(kept)}, taking {megabytes:.1f} MB"
                log.warning("%s; see dcu doctor", text)
                self._events.record(Reason.STORAGE, Outcome.COPIES_KEPT, text.encode(errors="replace"))
            await asyncio.sleep(_REMINDER_INTERVAL)
