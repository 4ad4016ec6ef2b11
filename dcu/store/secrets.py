"""The tables of sealed secrets, and of the frame counters that are reserved."""

from typing import NamedTuple

from dcu.store.database import Database, Reader


class Place(NamedTuple):
    owner: bytes
    """A meter's name, a MAC address, or nothing for the concentrator's own."""
    kind: str


def load(reader: Reader) -> list[tuple[Place, bytes]]:
    return [(Place(owner, kind), sealed) for owner, kind, sealed in reader.query("SELECT * FROM secrets")]


def save(database: Database, place: Place, sealed: bytes) -> None:
    sql = "INSERT OR REPLACE INTO secrets VALUES (?, ?, ?)"
    database.defer(("secret", place), lambda connection: connection.execute(sql, [*place, sealed]))


def delete(database: Database, place: Place) -> None:
    sql = "DELETE FROM secrets WHERE owner = ? AND kind = ?"
    database.defer(("secret", place), lambda connection: connection.execute(sql, place))


def reserved(database: Database, fingerprint: bytes, default: int = 0) -> int:
    rows = database.query("SELECT reserved FROM counters WHERE fingerprint = ?", [fingerprint])
    return int(rows[0][0]) if rows else default


def reservations(database: Database) -> list[tuple[bytes, int]]:
    return database.query("SELECT fingerprint, reserved FROM counters")


def reserve(database: Database, fingerprint: bytes, counter: int) -> None:
    sql = "INSERT OR REPLACE INTO counters VALUES (?, ?)"
    database.defer(("counter", fingerprint), lambda connection: connection.execute(sql, [fingerprint, counter]))
