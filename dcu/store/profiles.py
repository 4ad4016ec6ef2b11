"""What is known about each meter's profiles, and the layouts that their rows have."""

import json
import sqlite3
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple

from dcu.dlms.obis import Obis
from dcu.store import chunks
from dcu.store.chunks import Row
from dcu.store.database import Database, Reader

LINGER = 300.0
"""Rows can be read from the meter again, so they may wait this long to share a commit. Each costs the flash 30 kB."""

_RECENT = 256


@dataclass(slots=True, eq=False)
class ProfileRecord:
    """Times are by the meter's clock, unless they are said to be ours.

    Profiles share equal values, which halves their memory. So `missing` and `runs` are replaced, and never changed.
    """

    id: int
    device_id: int
    obis: Obis
    layout: int = 0
    error: int | None = None
    """The meter's answer, if the last run could not read the profile."""
    failed_runs: int = 0
    """In a row."""
    failed_at: int = 0
    requested: bool = False
    """No task covers it, and a head-end has asked for it."""
    missing: list[list[int]] = field(default_factory=list)
    """The stretches of time up to `through` in which the meter may have rows that we lack."""
    through: int | None = None
    seen_at: int = 0
    """Our time when the meter's was `through`."""
    newest: int | None = None
    entries: int | None = None
    """How many rows the meter held when last asked."""
    entries_at: int = 0
    capacity: int = 0
    read_at: int = 0
    """Our time of the last pass that reached the present, or 0."""
    runs: dict[str, int] = field(default_factory=dict)
    """For each task, our time at which its last finished run fell due."""
    range_failures: int = 0
    """In a row."""
    range_failed_at: int = 0
    sets_dst_bit: bool = False
    in_doubt: bool = False
    """The clock may have been set unseen, so this log is to be read whole."""
    marks: str = ""
    """How far each task has delivered it. Being here, they reach the disk together with the rows."""
    seen_by_loop: float | None = None
    """Like `seen_at`, by the monotonic clock. It is not stored."""
    has_unsaved_marks: bool = False
    """Nor is this."""


class LayoutRecord(NamedTuple):
    id: int
    period: int
    columns: bytes
    """The capture objects, in A-XDR."""
    scalers: bytes
    """An array with a scaler and unit, or null, for each column."""


_DEFAULTS = dict(list(asdict(ProfileRecord(0, 0, Obis(0, 0, 0, 0, 0))).items())[3:-2])
"""Of the state. Only what differs is stored."""


_obis = lru_cache(64)(Obis._make)
shared_text = lru_cache(_RECENT)(str)
_plainly = json.JSONDecoder().decode
_decode = json.JSONDecoder(parse_int=lru_cache(_RECENT)(int)).decode


@lru_cache(_RECENT)
def _runs(*runs: tuple[str, int]) -> dict[str, int]:
    return dict(runs)


@lru_cache(_RECENT)
def _missing(*stretches: tuple[int, int]) -> list[list[int]]:
    return list(map(list, stretches))


def _parsed(state: str) -> dict[str, Any]:
    """With the very objects that recent states have for equal values."""
    found: dict[str, Any] = _decode(state)
    found["missing"] = _missing(*map(tuple, found.get("missing", ())))
    found["runs"] = _runs(*found.get("runs", {}).items())
    found["marks"] = shared_text(found.get("marks", ""))
    return found


def check(key: int, device_id: int, obis: bytes, state: str) -> None:
    """Raises anything for a row that `load` could not take."""
    _obis(obis)
    if not _plainly(state).keys() <= _DEFAULTS.keys():
        raise ValueError("a profile's state has an unknown field")


def load(reader: Reader) -> list[ProfileRecord]:
    rows = reader.stream("SELECT id, device_id, obis, state FROM profiles ORDER BY device_id, id")
    return [ProfileRecord(key, device_id, _obis(obis), **_parsed(state)) for key, device_id, obis, state in rows]


def save(database: Database, record: ProfileRecord, rows: Sequence[Row] = (), within: float = LINGER) -> None:
    """The rows and the note that they are no longer missing reach the disk together."""
    differing = {name: value for name, usual in _DEFAULTS.items() if (value := getattr(record, name)) != usual}
    state = json.dumps(differing, separators=(",", ":"))
    for name, value in _parsed(state).items():
        setattr(record, name, value)
    values = key, *_ = record.id, record.device_id, bytes(record.obis), state
    upsert = "INSERT INTO profiles VALUES (?, ?, ?, ?) ON CONFLICT (id) DO UPDATE SET state = excluded.state"
    database.defer(("profile", key), lambda connection: connection.execute(upsert, values), within)
    if rows:
        database.defer(object(), lambda connection: chunks.merge(connection, key, rows), within)


def is_saved(database: Database, record: ProfileRecord) -> bool:
    return not database.is_pending(("profile", record.id))


def delete(database: Database, record: ProfileRecord) -> None:
    def change(connection: sqlite3.Connection) -> None:
        connection.execute("DELETE FROM chunks WHERE profile = ?", (key,))
        connection.execute("DELETE FROM profiles WHERE id = ?", (key,))

    key = record.id
    database.defer(object(), change)


def drop_before(database: Database, record: ProfileRecord, time: int, spare: Callable[[Row], bool]) -> None:
    key = record.id
    database.defer(("purge", key), lambda connection: chunks.drop_before(connection, key, time, spare))


def load_layouts(reader: Reader) -> list[LayoutRecord]:
    return [LayoutRecord(*row) for row in reader.query("SELECT id, period, columns, scalers FROM layouts")]


def add_layout(database: Database, layout: LayoutRecord) -> None:
    insert = "INSERT INTO layouts VALUES (?, ?, ?, ?)"
    database.defer(("layout", layout.id), lambda connection: connection.execute(insert, layout), LINGER)
