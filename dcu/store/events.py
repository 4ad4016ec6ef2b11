"""The events table."""

import json
from collections.abc import Collection, Iterator
from typing import NamedTuple

from dcu.store.database import Database


class EventRecord(NamedTuple):
    seq: int
    """0 for an event that is not on the list."""
    time: int
    device_id: int
    reason: str
    status: int
    data: bytes
    """A-XDR."""
    comment: bytes


class Filter(NamedTuple):
    first: int = 0
    """Where the walk starts, itself included; 0 for the end of the list."""
    backward: bool = False
    device_id: int | None = None
    reasons: Collection[str] | None = None
    name: bytes | None = None
    """With a device id, also the comings and goings of the meter of this name, which are the concentrator's events."""
    kinds: Collection[tuple[str, int | None]] | None = None
    """Reasons, each with a status or None for any."""
    since: int | None = None
    before: int | None = None
    text: str | None = None
    """Part of the comment. The case of ASCII letters does not matter."""


def index(database: Database) -> Iterator[tuple[int, str, int]]:
    return database.stream("SELECT seq, reason, status FROM events ORDER BY seq")


def last_seq(database: Database) -> int:
    return int(database.query("SELECT coalesce(max(seq), 0) FROM events")[0][0])


def seqs_after(database: Database, seq: int, reasons: Collection[str]) -> list[int]:
    sql = "SELECT seq FROM events WHERE seq > ? AND reason IN (SELECT value FROM json_each(?)) ORDER BY seq"
    return [found for (found,) in database.query(sql, [seq, json.dumps(list(reasons))])]


def count(database: Database) -> int:
    return int(database.query("SELECT count(*) FROM events")[0][0])


def last_time(database: Database, but: Collection[str]) -> int | None:
    """Of the latest event that has none of these reasons."""
    sql = "SELECT time FROM events WHERE reason NOT IN (SELECT value FROM json_each(?)) ORDER BY seq DESC LIMIT 1"
    rows = database.query(sql, [json.dumps(list(but))])
    return int(rows[0][0]) if rows else None


def select(database: Database, wanted: Filter, most: int) -> list[EventRecord]:
    comparison, order = ("<=", "DESC") if wanted.backward else (">=", "ASC")
    rows = database.query(
        f"""SELECT * FROM events WHERE seq {comparison} :first
        AND (:device IS NULL OR device_id = :device OR (reason = 'meter_state' AND comment = :name))
        AND (:reasons IS NULL OR reason IN (SELECT value FROM json_each(:reasons)))
        AND (:since IS NULL OR time >= :since) AND (:before IS NULL OR time < :before)
        AND (:text IS NULL OR instr(lower(CAST(comment AS TEXT)), lower(:text)))
        AND (:kinds IS NULL OR reason IN (SELECT value FROM json_each(:kinds))
            OR reason || ' ' || status IN (SELECT value FROM json_each(:kinds)))
        ORDER BY seq {order} LIMIT :most""",
        {
            "first": min(wanted.first or wanted.backward * 2**63, 2**63 - 1),
            "device": wanted.device_id,
            "reasons": None if wanted.reasons is None else json.dumps(list(wanted.reasons)),
            "name": wanted.name,
            "kinds": None if wanted.kinds is None else json.dumps([_kind(*kind) for kind in wanted.kinds]),
            "since": wanted.since,
            "before": wanted.before,
            "text": wanted.text,
            "most": most,
        },
    )
    return [EventRecord(*row) for row in rows]


def _kind(reason: str, status: int | None) -> str:
    return reason if status is None else f"{reason} {status:d}"


def is_pending(database: Database, seq: int) -> bool:
    return database.is_pending(("event", seq))


def append(database: Database, event: EventRecord, within: float) -> None:
    sql = "INSERT INTO events VALUES (?, ?, ?, ?, ?, ?, ?)"
    database.defer(("event", event.seq), lambda connection: connection.execute(sql, event), within)


def remove_oldest(database: Database, reason: str, status: int | None, seq: int, within: float) -> None:
    """While the disk fails, this also keeps the events that wait for it within the list's capacity."""
    sql = "DELETE FROM events WHERE seq <= ? AND reason = ? AND status = coalesce(?, status)"
    database.withdraw(("event", seq))
    database.defer(("oldest event", reason, status), lambda sqlite: sqlite.execute(sql, [seq, reason, status]), within)
