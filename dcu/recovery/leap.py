"""Carrying on from an old copy of the database: whatever may have been given out since is left behind.

Nobody knows how long the copy's future ran, how often it was put back before, or whether the clock is right. So each
number moves by a margin that needs no clock, and further by what the clock suggests. docs/backup.md has the bounds.
"""

import logging
import os
from enum import IntEnum
from pathlib import Path

from dcu.clock import Clock
from dcu.events.log import EventLog
from dcu.events.reasons import Reason
from dcu.line import g3_memory
from dcu.meters import registry
from dcu.security import counters, keyring
from dcu.store import events as event_table
from dcu.store import values, wal
from dcu.store.builder import Builder
from dcu.store.database import RESTORED, Database, StoreError

log = logging.getLogger(__name__)

_SEQUENCE_MARGIN = 10**8
_SEQUENCE_PER_SECOND = 10**6  # which stays below 2**53, for head-ends that hold numbers as doubles
_TIMED_BY_OTHERS = (Reason.PUSH, Reason.METER_ALARM)
_STORY, _COUNTERS_LOST, _NEW_NETWORK = "leap: story", "leap: counters lost", "leap: new network"


class Outcome(IntEnum):
    """The status of a storage event."""

    PUT_BACK = 1
    DAMAGED = -1
    COPIES_KEPT = -2


def prepare(builder: Builder, outcome: Outcome, story: str, *, counters_lost: bool, new_network: bool) -> None:
    """Leaves in a new database what the leap cannot find out for itself."""
    builder.put_value(_STORY, [outcome, story])
    for name, is_so in ((_COUNTERS_LOST, counters_lost), (_NEW_NETWORK, new_network)):
        if is_so:
            builder.put_value(name, True)


async def leap_if_restored(state_dir: Path, database: Database, events: EventLog, clock: Clock) -> None:
    """Before anything else reads the database. A power cut at worst makes it leap twice. Raises StoreError."""
    marker, prepared = state_dir / RESTORED, values.get(database, _STORY)
    if not (prepared or os.path.lexists(marker)):
        return
    outcome, story = prepared or (Outcome.PUT_BACK, "carrying on from an earlier copy of the data")
    now = min(max(int(clock.now()), 0), 2**32)
    then = event_table.last_time(database, _TIMED_BY_OTHERS)

    def ahead(sequence: int) -> int:
        return max(sequence + _SEQUENCE_MARGIN, now * _SEQUENCE_PER_SECOND)

    least = counters.beyond_any(now) if values.get(database, _COUNTERS_LOST) else 0
    step = counters.leap(database, None if then is None or then > now else now - then, least)
    keyring.leap(database)
    registry.leap(database, ahead)
    g3_memory.leap(database, new_network=bool(values.get(database, _NEW_NETWORK)))
    text = f"{story}; sequences are moved ahead, and frame counters {f'to {least} or more' if least else f'by {step}'}"
    events.leap(ahead, Reason.STORAGE, outcome, text.encode(errors="replace"))
    for name in (_STORY, _COUNTERS_LOST, _NEW_NETWORK):
        values.put(database, name, None)
    if not await database.flush():
        raise StoreError(f"cannot move the frame counters ahead in {state_dir}: {database.failure}")
    wal.checkpoint(state_dir)  # a leap that was lost would be made again, into numbers that have been used
    log.warning("%s", text)
    try:
        marker.unlink(missing_ok=True)
    except OSError as error:
        log.error("cannot remove %s: %s; remove it, or every start uses up frame counters", marker, error.strerror)
