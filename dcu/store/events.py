"""The events table."""

import sqlite3
from typing import NamedTuple

from dcu.store.database import Database


class EventRecord(NamedTuple):
    seq: int
    time: int
    device_id: int
    reason: str
    status: int
    data: bytes
    """A-XDR."""
    comment: bytes


def last_seq(database: Database) -> int:
    return int(database.query("SELECT coalesce(max(seq), 0) FROM events")[0][0])


def count(database: Database) -> int:
    return int(database.query("SELECT count(*) FROM events")[0][0])


def after(database: Database, seq: int) -> list[EventRecord]:
    return [EventRecord(*row) for row in database.query("SELECT * FROM events WHERE seq > ? ORDER BY seq", [seq])]


def append(database: Database, event: EventRecord, capacity: int) -> None:
    def change(connection: sqlite3.Connection) -> None:
        connection.execute("INSERT INTO events VALUES (?, ?, ?, ?, ?, ?, ?)", event)
        connection.execute("DELETE FROM events WHERE seq <= ?", [event.seq - capacity])

    # While the disk fails, a newer event takes the place of the one that it would push out anyway.
    database.defer(("event", event.seq % capacity), change)
