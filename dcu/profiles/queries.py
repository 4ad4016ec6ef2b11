"""Answering for a profile from the cache."""

from bisect import bisect_right
from collections.abc import Iterator
from datetime import tzinfo
from itertools import islice

from dcu.dlms import axdr
from dcu.dlms.data import NULL, TypeMismatch, structure
from dcu.dlms.selection import ByEntry, ByRange, Column
from dcu.dlms.services import MAX_MESSAGE
from dcu.dlms.timestamp import DateTime, DeviationSign, plain_unix
from dcu.profiles import intervals
from dcu.profiles.cache import Catalogue
from dcu.store import chunks
from dcu.store.packing import FOREVER, Row, Run
from dcu.store.profiles import ProfileRecord

_ROWS_IN_A_RUN = 64
_ROOM = MAX_MESSAGE - axdr.ARRAY_HEADER


class NotCachedYet(Exception):
    """The answer would lack rows that are on their way."""


def buffer(
    catalogue: Catalogue,
    profile: ProfileRecord,
    wanted: ByRange | ByEntry | None,
    zone: tzinfo,
    limit: int,
    *,
    more_to_come: bool,
) -> bytes:
    """The earliest rows that match, up to `limit` (0 for none) and the size of a reply. Raises TypeMismatch."""
    layout = catalogue.layouts[profile.layout]
    columns, start, end = layout.columns, -FOREVER, FOREVER
    if isinstance(wanted, ByRange):
        if layout.clock is None or wanted.key[:3] != columns[layout.clock][:3]:
            raise TypeMismatch("only the clock can restrict the rows")
        start, end = _bound(wanted.start.as_bytes(), zone, -FOREVER), _bound(wanted.end.as_bytes(), zone, FOREVER)
        # A column of an earlier layout can still be asked for by name.
        if not all(any(column in known.columns for known in catalogue.layouts.values()) for column in wanted.columns):
            raise TypeMismatch("the profile has no such column")
        columns = wanted.columns or columns
    if isinstance(wanted, ByEntry):
        columns = tuple(columns[position] for position in wanted.positions(columns))
        skip = max(wanted.first, 1) - 1
        found = chunks.from_entry(catalogue.reader, profile.id, skip)
        runs = _as_runs(islice(found, max(wanted.last - skip, 0) if wanted.last else None))
    else:
        runs = chunks.runs(catalogue.reader, profile.id, start, end)
    rows, cut_at = _earliest(catalogue, runs, columns, limit)
    if more_to_come and (stretch := intervals.first_from(profile.missing, start)) and stretch[0] <= min(end, cut_at):
        raise NotCachedYet
    return rows


def whole_rows(
    catalogue: Catalogue, profile: ProfileRecord, start: bytes, end: bytes, zone: tzinfo, limit: int
) -> bytes:
    """Like `buffer` for all columns between two date-times, once no more is to come."""
    first, last = _bound(start, zone, -FOREVER), _bound(end, zone, FOREVER)
    if found := chunks.joined(catalogue.reader, profile.id, first, last, profile.layout):
        count, rows = found
        if count <= (limit or count) and len(rows) <= _ROOM:
            return axdr.join_array([rows], count)
    runs = chunks.runs(catalogue.reader, profile.id, first, last)
    return _earliest(catalogue, runs, catalogue.layouts[profile.layout].columns, limit)[0]


def _bound(raw: bytes, zone: tzinfo, when_open: int) -> int:
    """Head-ends give the deviation with the opposite sign to the standard's. A bound without a year is open."""
    if (plain := plain_unix(raw, DeviationSign.REVERSED)) is not None:
        return plain
    stamp = DateTime.decode(raw)
    return when_open if stamp.year is None else int(stamp.unix(zone, DeviationSign.REVERSED))


def _as_runs(rows: Iterator[Row]) -> Iterator[Run]:
    while some := list(islice(rows, _ROWS_IN_A_RUN)):
        yield Run.of(some)


def _earliest(catalogue: Catalogue, runs: Iterator[Run], columns: tuple[Column, ...], limit: int) -> tuple[bytes, int]:
    """An array of as many rows as `limit` and a reply allow, and the time of the last if `limit` was reached."""
    parts, count, room, cut_at = [], 0, _ROOM, FOREVER
    for run in runs:
        times, _, _, edges, body = _in_columns(catalogue, run, columns)
        taken = min(len(times), limit - count) if limit else len(times)
        if edges[taken] - edges[0] > room:
            taken = bisect_right(edges, edges[0] + room) - 1
        parts.append(body[edges[0] : edges[taken]])
        count, room = count + taken, room - len(parts[-1])
        if limit and count == limit:
            cut_at = times[taken - 1]
        if taken < len(times) or cut_at != FOREVER:
            break
    return axdr.join_array(parts, count), cut_at


def _in_columns(catalogue: Catalogue, run: Run, columns: tuple[Column, ...]) -> Run:
    """A row of another layout is rearranged, with null for a column that it lacks, so no value is ever mislabelled."""
    plans: dict[int, list[int | None]] = {}
    for key in set(run.layouts):
        if (own := catalogue.layouts[key].columns) != columns:
            plans[key] = [own.index(column) if column in own else None for column in columns]
    if not plans:
        return run
    return Run.of([_rearranged(row, plans[row.layout]) if row.layout in plans else row for row in run.rows()])


def _rearranged(row: Row, plan: list[int | None]) -> Row:
    cells = axdr.decode(row.encoded).value
    return row._replace(encoded=axdr.encode(structure(*(NULL if place is None else cells[place] for place in plan))))
