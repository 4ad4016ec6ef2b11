"""Profile rows, kept encoded, in compressed chunks.

A table row for each profile row would cost a third more than the rows themselves, and scatter each collection over
the flash. A profile's chunks do not overlap in time, and rows with one time share a chunk. The newest chunk grows in
its place until a day ends, so the index, in which each profile has a page to itself, changes only once a day.
"""

import sqlite3
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import groupby
from operator import attrgetter
from typing import NamedTuple

from dcu.store.database import Damaged, Reader
from dcu.store.packing import FOREVER as FOREVER
from dcu.store.packing import Row as Row
from dcu.store.packing import Run, bare, expand, pack

_DAY = 86400
_FULL = 128
_SMALL = 24
_BATCH = 4
_TRIM_SLACK = 2 * _DAY
_BY_TIME = attrgetter("time")

_REACHING = (
    "FROM chunks WHERE profile = :profile"
    " AND first >= coalesce((SELECT max(first) FROM chunks WHERE profile = :profile AND first <= :start), :start)"
    " AND first <= :end"
)
"""The chunks that begin between two times, and the one before them."""
_NEXT_BATCH = f"SELECT last, first, count, rows {_REACHING} AND last >= :start ORDER BY first LIMIT {_BATCH}"
_BEGINNING_BETWEEN = (
    "SELECT first, count, rows FROM chunks WHERE profile = ? AND first > ? AND first <= ?"
    f" ORDER BY first LIMIT {_BATCH}"
)


class Span(NamedTuple):
    oldest: int
    newest: int


def unknown(rows: Iterable[Row], known: Iterable[Row]) -> list[Row]:
    """Those of `rows` that `known` lacks. Identical rows count one by one: a log may have the same event twice."""
    counts, found = Counter((row.time, row.encoded) for row in known), []
    for row in rows:
        counts[row.time, row.encoded] -= 1
        if counts[row.time, row.encoded] < 0:
            found.append(row)
    return found


def merge(connection: sqlite3.Connection, profile: int, rows: Sequence[Row]) -> None:
    """Adds what is not there yet. `rows` must hold every row that the meter has for each time that they touch."""
    first, last = min(map(_BY_TIME, rows)), max(map(_BY_TIME, rows))
    bounds = {"profile": profile, "start": first, "end": last}
    found = connection.execute(f"SELECT first, count, rows {_REACHING} ORDER BY first", bounds).fetchall()
    touched = [expand(*chunk).rows() for chunk in found]
    known = [row for chunk in touched for row in chunk]
    if new := unknown(rows, known):
        _replace(connection, profile, touched, sorted(known + new, key=_BY_TIME))


def _replace(connection: sqlite3.Connection, profile: int, former: list[list[Row]], rows: list[Row]) -> None:
    """Only the chunks that differ are written."""
    chunks = _split(rows)
    gone = {chunk[0].time for chunk in former} - {chunk[0].time for chunk in chunks}
    connection.executemany("DELETE FROM chunks WHERE profile = ? AND first = ?", [(profile, first) for first in gone])
    connection.executemany(
        "INSERT INTO chunks (profile, first, last, count, rows) VALUES (?, ?, ?, ?, ?) ON CONFLICT (profile, first)"
        " DO UPDATE SET last = excluded.last, count = excluded.count, rows = excluded.rows",
        [(profile, chunk[0].time, chunk[-1].time, len(chunk), pack(chunk)) for chunk in chunks if chunk not in former],
    )


def _split(rows: list[Row]) -> list[list[Row]]:
    """With the day where possible, so that all meters begin a chunk in the same run, and lose one together."""
    chunks: list[list[Row]] = []
    for time, same_time in groupby(rows, _BY_TIME):
        if not chunks or len(chunks[-1]) >= (_FULL if _day(time) == _day(chunks[-1][-1].time) else _SMALL):
            chunks.append([])
        chunks[-1] += same_time
    return chunks


def _day(time: int) -> int:
    """In UTC. A row closes its period, so that of midnight is the day's last."""
    return (time - 1) // _DAY


def drop_before(connection: sqlite3.Connection, profile: int, time: int, spare: Callable[[Row], bool]) -> None:
    """Rows up to two days older may stay, rather than have a chunk rewritten each day for them."""
    query = "SELECT last, first, count, rows FROM chunks WHERE profile = ? AND first < ? ORDER BY first"
    for last, first, count, packed in connection.execute(query, (profile, time)).fetchall():
        if last < time or first < time - _TRIM_SLACK:
            rows = expand(first, count, packed).rows()
            if len(kept := [row for row in rows if row.time >= time or spare(row)]) < count:
                _replace(connection, profile, [rows], kept)


def runs(reader: Reader, profile: int, start: int = -FOREVER, end: int = FOREVER) -> Iterator[Run]:
    """The rows of `between`, chunk by chunk. None is empty."""
    while True:
        chunks = reader.query(_NEXT_BATCH, {"profile": profile, "start": start, "end": end})
        for _, first, count, packed in chunks:
            try:
                run = expand(first, count, packed, start, end)
            except Damaged as error:
                raise reader.failed(error) from None
            if run.times:
                yield run
        if len(chunks) < _BATCH:
            return
        start = chunks[-1][0] + 1


def joined(reader: Reader, profile: int, start: int, end: int, layout: int) -> tuple[int, bytes] | None:
    """The number of rows and their bytes, if they are in a few regular chunks of this layout. Quicker than `runs`."""
    chunks = reader.query(_BEGINNING_BETWEEN, (profile, start - _DAY, end))
    if not 0 < len(chunks) < _BATCH or chunks[0][0] > start:  # an earlier one might reach into the range
        return None
    total, parts = 0, []
    for first, count, packed in chunks:
        if not (found := bare(first, count, packed, start, end, layout)):
            return None
        total += found[0]
        parts.append(found[1])
    return total, b"".join(parts)


def between(reader: Reader, profile: int, start: int = -FOREVER, end: int = FOREVER) -> Iterator[Row]:
    """In order of time, then of arrival. Both ends are included."""
    for run in runs(reader, profile, start, end):
        yield from run.rows()


def newest(reader: Reader, profile: int, most: int) -> list[Row]:
    """Newest first."""
    query, start = "SELECT first, count FROM chunks WHERE profile = ? ORDER BY first DESC LIMIT ?", FOREVER
    lacking = most
    for first, count in reader.query(query, (profile, most)):
        if lacking > 0:
            start, lacking = first, lacking - count
    return list(between(reader, profile, start))[::-1][:most]


def from_entry(reader: Reader, profile: int, skip: int) -> Iterator[Row]:
    for first, count in reader.query("SELECT first, count FROM chunks WHERE profile = ? ORDER BY first", (profile,)):
        if skip < count:
            rows = between(reader, profile, first)
            for _ in range(skip):
                next(rows, None)
            return rows
        skip -= count
    return iter(())


def span(reader: Reader, profile: int) -> Span | None:
    [(oldest, newest)] = reader.query(
        "SELECT (SELECT first FROM chunks WHERE profile = :id ORDER BY first LIMIT 1),"
        " (SELECT last FROM chunks WHERE profile = :id ORDER BY first DESC LIMIT 1)",
        {"id": profile},
    )
    return None if oldest is None else Span(oldest, newest)


def count(reader: Reader, profile: int) -> int:
    return int(reader.query("SELECT coalesce(sum(count), 0) FROM chunks WHERE profile = ?", (profile,))[0][0])


def count_between(reader: Reader, profile: int, start: int, end: int) -> int:
    """Only the chunks at the two ends are unpacked."""
    query = f"SELECT first, last, count {_REACHING} AND last >= :start"
    return sum(
        count
        if start <= first and last <= end
        else len(list(between(reader, profile, max(first, start), min(last, end))))
        for first, last, count in reader.query(query, {"profile": profile, "start": start, "end": end})
    )
