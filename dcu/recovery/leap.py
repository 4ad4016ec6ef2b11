"""Carrying on from an old copy of the database: whatever may have been given out since is left behind.

Nobody knows how long the copy's future ran, how often it was put back before, or whether the clock is right. So each
number moves by a margin that needs no clock, and further by what the clock suggests. docs/backup.md has the bounds.
"""

import logging
import os
from pathlib import Path

from dcu.clock import Clock
from dcu.events.log import EventLog
from dcu.events.reasons import Reason
from dcu.meters import registry
from dcu.security import counters, keyring
from dcu.store import events as event_table
from dcu.store.database import RESTORED, Database, StoreError

log = logging.getLogger(__name__)

CARRIED_ON = 1
"""The status of the storage event."""

_SEQUENCE_MARGIN = 10**8
_SEQUENCE_PER_SECOND = 10**6  # which stays below 2**53, for head-ends that hold numbers as doubles
_TIMED_BY_OTHERS = (Reason.PUSH, Reason.METER_ALARM)


async def leap_if_restored(state_dir: Path, database: Database, events: EventLog, clock: Clock) -> None:
    """Before anything else reads the database. A power cut at worst makes it leap twice. Raises StoreError."""
    marker = state_dir / RESTORED
    if not os.path.lexists(marker):
        return
    now = min(max(int(clock.now()), 0), 2**32)
    then = event_table.last_time(database, _TIMED_BY_OTHERS)

    def ahead(sequence: int) -> int:
        return max(sequence + _SEQUENCE_MARGIN, now * _SEQUENCE_PER_SECOND)

    step = counters.leap(database, None if then is None or then > now else now - then)
    keyring.leap(database)
    registry.leap(database, ahead)
    text = f"carrying on from an earlier copy of the data: sequences are moved ahead, and frame counters by {step}"
    events.leap(ahead, Reason.STORAGE, CARRIED_ON, text.encode())
    if not await database.flush():
        raise StoreError(f"cannot move the frame counters ahead in {state_dir}: {database.failure}")
    log.warning("%s", text)
    try:
        marker.unlink()
    except OSError as error:
        log.error("cannot remove %s: %s; remove it, or every start uses up frame counters", marker, error.strerror)
