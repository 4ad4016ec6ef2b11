"""Profile rows, kept encoded, in compressed chunks.

A table row for each profile row would cost a third more than the rows themselves, and scatter each collection over
the flash. A profile's chunks do not overlap in time, and rows with one time share a chunk.
"""

import sqlite3
import struct
import zlib
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import accumulate, groupby, pairwise
from operator import attrgetter
from typing import NamedTuple

from dcu.store.database import Damaged, Reader

_FULL = 128
_SMALL = 24
_BATCH = 4
_TRIM_SLACK = 2 * 86400
_BY_TIME = attrgetter("time")

FOREVER = 2**62


class Row(NamedTuple):
    time: int
    """By the meter's clock, in UTC."""
    layout: int
    collected: int
    """By ours."""
    encoded: bytes


class Span(NamedTuple):
    oldest: int
    newest: int


def _pack(rows: Sequence[Row]) -> bytes:
    """Four columns of numbers (the step in time, layout, collected, size), and then the rows."""
    steps = [later.time - earlier.time for earlier, later in pairwise([rows[0], *rows])]
    numbers = *steps, *(row.layout for row in rows), *(row.collected for row in rows), *(len(r.encoded) for r in rows)
    return zlib.compress(struct.pack(f"<{len(numbers)}q", *numbers) + b"".join(row.encoded for row in rows))


def expand(count: int, packed: bytes) -> tuple[bytes, tuple[int, ...]]:
    """Raises Damaged: zlib's checksum is the only one that these rows have."""
    try:
        raw = zlib.decompress(packed)
        return raw, struct.unpack_from(f"<{4 * count}q", raw)
    except (zlib.error, struct.error, TypeError):
        raise Damaged("a chunk of a profile is garbled") from None


def _unpack(first: int, count: int, packed: bytes) -> list[Row]:
    raw, numbers = expand(count, packed)
    ends = list(accumulate(numbers[3 * count :], initial=32 * count))
    times = accumulate(numbers[1:count], initial=first)
    encoded = [raw[start:end] for start, end in pairwise(ends)]
    return list(map(Row, times, numbers[count : 2 * count], numbers[2 * count : 3 * count], encoded))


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
    columns = "SELECT id, first, count, rows FROM chunks WHERE profile = ?"
    touched = connection.execute(
        f"{columns} AND last >= ? AND first <= ? ORDER BY last", (profile, first, last)
    ).fetchall()
    known = [row for _, *chunk in touched for row in _unpack(*chunk)]
    new = unknown(rows, known)
    if not new:
        return
    before = connection.execute(f"{columns} AND last < ? ORDER BY last DESC LIMIT 1", (profile, first)).fetchone()
    if before and before[2] < _SMALL:
        touched.append(before)
        known = _unpack(*before[1:]) + known
    connection.executemany("DELETE FROM chunks WHERE id = ?", [chunk[:1] for chunk in touched])
    _insert(connection, profile, sorted(known + new, key=_BY_TIME))


def _insert(connection: sqlite3.Connection, profile: int, rows: list[Row]) -> None:
    chunks: list[list[Row]] = [[]]
    for _, same_time in groupby(rows, _BY_TIME):
        if len(chunks[-1]) >= _FULL:
            chunks.append([])
        chunks[-1] += same_time
    connection.executemany(
        "INSERT INTO chunks (profile, first, last, count, rows) VALUES (?, ?, ?, ?, ?)",
        [(profile, chunk[0].time, chunk[-1].time, len(chunk), _pack(chunk)) for chunk in chunks if chunk],
    )


def drop_before(connection: sqlite3.Connection, profile: int, time: int, spare: Callable[[Row], bool]) -> None:
    """Rows up to two days older may stay, rather than have a chunk rewritten each day for them."""
    query = "SELECT id, last, first, count, rows FROM chunks WHERE profile = ? AND first < ? ORDER BY last"
    for key, last, first, count, packed in connection.execute(query, (profile, time)).fetchall():
        if last < time or first < time - _TRIM_SLACK:
            kept = [row for row in _unpack(first, count, packed) if row.time >= time or spare(row)]
            if len(kept) < count:
                connection.execute("DELETE FROM chunks WHERE id = ?", (key,))
                _insert(connection, profile, kept)


def between(reader: Reader, profile: int, start: int = -FOREVER, end: int = FOREVER) -> Iterator[Row]:
    """In order of time, then of arrival. Both ends are included."""
    query = "SELECT last, first, count, rows FROM chunks WHERE profile = ? AND last >= ? ORDER BY last LIMIT ?"
    while chunks := reader.query(query, (profile, start, _BATCH)):
        for last, first, count, packed in chunks:
            if first > end:
                return
            try:
                rows = _unpack(first, count, packed)
            except Damaged as error:
                raise reader.failed(error) from None
            yield from rows if start <= first and last <= end else (row for row in rows if start <= row.time <= end)
        start = chunks[-1][0] + 1


def newest(reader: Reader, profile: int, most: int) -> list[Row]:
    """Newest first."""
    query, start = "SELECT first, count FROM chunks WHERE profile = ? ORDER BY last DESC LIMIT ?", FOREVER
    lacking = most
    for first, count in reader.query(query, (profile, most)):
        if lacking > 0:
            start, lacking = first, lacking - count
    return list(between(reader, profile, start))[::-1][:most]


def from_entry(reader: Reader, profile: int, skip: int) -> Iterator[Row]:
    for first, count in reader.query("SELECT first, count FROM chunks WHERE profile = ? ORDER BY last", (profile,)):
        if skip < count:
            rows = between(reader, profile, first)
            for _ in range(skip):
                next(rows, None)
            return rows
        skip -= count
    return iter(())


def span(reader: Reader, profile: int) -> Span | None:
    [(oldest, newest)] = reader.query(
        "SELECT (SELECT first FROM chunks WHERE profile = :id ORDER BY last LIMIT 1),"
        " (SELECT max(last) FROM chunks WHERE profile = :id)",
        {"id": profile},
    )
    return None if oldest is None else Span(oldest, newest)


def count(reader: Reader, profile: int) -> int:
    return int(reader.query("SELECT coalesce(sum(count), 0) FROM chunks WHERE profile = ?", (profile,))[0][0])


def count_between(reader: Reader, profile: int, start: int, end: int) -> int:
    """Only the chunks at the two ends are unpacked."""
    query = "SELECT first, last, count FROM chunks WHERE profile = ? AND last >= ? AND first <= ?"
    return sum(
        count
        if start <= first and last <= end
        else len(list(between(reader, profile, max(first, start), min(last, end))))
        for first, last, count in reader.query(query, (profile, start, end))
    )
