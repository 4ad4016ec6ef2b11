"""Answering for a profile from the cache."""

from collections.abc import Iterable, Iterator
from datetime import tzinfo
from itertools import islice

from dcu.dlms import axdr
from dcu.dlms.data import NULL, Data, TypeMismatch, structure
from dcu.dlms.selection import ByEntry, ByRange, Column
from dcu.dlms.services import MAX_MESSAGE
from dcu.dlms.timestamp import DateTime, DeviationSign
from dcu.profiles import intervals
from dcu.profiles.cache import Catalogue
from dcu.store import chunks
from dcu.store.chunks import FOREVER, Row
from dcu.store.profiles import ProfileRecord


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
        start, end = _bound(wanted.start, zone, -FOREVER), _bound(wanted.end, zone, FOREVER)
        # A column of an earlier layout can still be asked for by name.
        if not all(any(column in known.columns for known in catalogue.layouts.values()) for column in wanted.columns):
            raise TypeMismatch("the profile has no such column")
        columns = wanted.columns or columns
    if isinstance(wanted, ByEntry):
        columns = tuple(columns[position] for position in wanted.positions(columns))
        skip = max(wanted.first, 1) - 1
        found: Iterable[Row] = chunks.from_entry(catalogue.reader, profile.id, skip)
        found = islice(found, max(wanted.last - skip, 0) if wanted.last else None)
    else:
        found = chunks.between(catalogue.reader, profile.id, start, end)

    encoded: list[bytes] = []
    room = MAX_MESSAGE - axdr.ARRAY_HEADER
    for time, row in _in_columns(catalogue, found, columns):
        room -= len(row)
        if room < 0:
            break
        encoded.append(row)
        if len(encoded) == limit:
            end = time
            break
    if more_to_come and (stretch := intervals.first_from(profile.missing, start)) and stretch[0] <= end:
        raise NotCachedYet
    return axdr.join_array(encoded)


def _bound(data: Data, zone: tzinfo, when_open: int) -> int:
    """Head-ends give the deviation with the opposite sign to the standard's. A bound without a year is open."""
    stamp = DateTime.decode(data.as_bytes())
    return when_open if stamp.year is None else int(stamp.unix(zone, DeviationSign.REVERSED))


def _in_columns(catalogue: Catalogue, rows: Iterable[Row], columns: tuple[Column, ...]) -> Iterator[tuple[int, bytes]]:
    """A row of another layout is rearranged, with null for a column that it lacks, so no value is ever mislabelled."""
    plans: dict[int, list[int | None] | None] = {}
    for time, layout, _, encoded in rows:
        if layout not in plans:
            own = catalogue.layouts[layout].columns
            plans[layout] = None if own == columns else [own.index(c) if c in own else None for c in columns]
        if (plan := plans[layout]) is None:
            yield time, encoded
        else:
            cells = axdr.decode(encoded).value
            yield time, axdr.encode(structure(*(NULL if position is None else cells[position] for position in plan)))
