"""Active energy from a profile's rows, whether they hold register readings or each period's increment.

Nothing is estimated: where the rows do not say how much flowed, the answer is that it is not known.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from itertools import groupby
from operator import attrgetter
from typing import NamedTuple

from dcu.dlms import axdr
from dcu.dlms.cursor import length_at
from dcu.dlms.data import NUMBERS, Data, Type
from dcu.profiles.cache import Catalogue
from dcu.profiles.layout import Layout
from dcu.profiles.reports.completeness import DayRows
from dcu.store.chunks import Row

_ELECTRICITY, _IMPORT, _EXPORT = 1, 1, 2  # OBIS groups A and C
_READING, _INCREMENT = 8, 29  # group D
_UNSIGNED = Type.U16, Type.U32, Type.U64


class Energy(NamedTuple):
    """In Wh."""

    imported: float
    exported: float


class Step(NamedTuple):
    """What flowed between two moments, in Wh."""

    start: int
    end: int
    imported: float
    exported: float


class _Source(NamedTuple):
    position: int
    factor: float

    def value(self, cells: Sequence[Data]) -> float:
        cell = cells[self.position]
        return cell.value * self.factor if cell.type in NUMBERS else math.nan


class _Sources(NamedTuple):
    imported: _Source
    exported: _Source | None
    """None for a meter that records no export."""
    are_increments: bool


@lru_cache(maxsize=64)
def _sources(layout: Layout) -> _Sources | None:
    found: dict[tuple[int, int], _Source | None] = {}
    for position, (column, scaler) in enumerate(zip(layout.columns, layout.scalers, strict=True)):
        if (column.obis.a, column.obis.e, column.attribute) == (_ELECTRICITY, 0, 2):
            source = _Source(position, 10.0**scaler.scaler) if scaler and scaler.symbol == "Wh" else None
            found.setdefault((column.obis.c, column.obis.d), source)
    for kind in (_READING, _INCREMENT):
        imported, exported = found.get((_IMPORT, kind)), found.get((_EXPORT, kind))
        if imported and (exported or (_EXPORT, kind) not in found):
            return _Sources(imported, exported, kind == _INCREMENT)
    return None


def steps(catalogue: Catalogue, rows: Sequence[Row]) -> Iterator[Step]:
    """In order. A step between readings spans any gap in the rows; there is none where a register has run back."""
    before: tuple[int, float, float] | None = None
    fell_from: tuple[float, float] | None = None
    had_export = False
    for key, group in groupby(rows, attrgetter("layout")):
        layout, alike = catalogue.layouts[key], list(group)
        sources = _sources(layout)
        if not sources or sources.are_increments or had_export != bool(sources.exported):
            before = None
        if not sources:
            continue
        had_export = bool(sources.exported)
        decoded = axdr.decode(axdr.join_array([row.encoded for row in alike])).value
        for row, (_, cells) in zip(alike, decoded, strict=True):
            imported, exported = sources.imported.value(cells), sources.exported.value(cells) if sources.exported else 0
            if not (0 <= imported < math.inf and 0 <= exported < math.inf):
                continue
            if sources.are_increments:
                yield Step(row.time - layout.period, row.time, imported, exported)
                continue
            if before and (imported < before[1] or exported < before[2]):
                fell_from = before[1:]
            elif fell_from and imported >= fell_from[0] and exported >= fell_from[1]:
                fell_from = None  # it has leapt back after rows of zeros, which some meters write for skipped time
            elif before:
                yield Step(before[0], row.time, imported - before[1], exported - before[2])
            before = row.time, imported, exported


def between(known: Iterable[Step], begins: int, ends: int) -> Energy | None:
    """None unless the steps account for all that time."""
    reached, imported, exported = begins, 0.0, 0.0
    for step in known:
        if step.end > ends or step.start > reached:
            break
        if step.start >= begins and step.end > begins:
            reached, imported, exported = max(reached, step.end), imported + step.imported, exported + step.exported
    return Energy(imported, exported) if reached == ends else None


def _thinned(catalogue: Catalogue, rows: Sequence[Row]) -> Sequence[Row]:
    """The first and the last, if the readings in between only rise. In rows of one shape that shows undecoded."""
    if len(rows) < 3 or len({(row.layout, len(row.encoded)) for row in rows}) > 1:
        return rows
    sources, first = _sources(catalogue.layouts[rows[0].layout]), rows[0].encoded
    if not sources or sources.are_increments:
        return rows
    wanted = [source.position for source in (sources.imported, sources.exported) if source]
    _, end = length_at(first, 1)
    for position in range(max(wanted) + 1):
        start, (_, end) = end, axdr.decode_at(first, end)
        if position in wanted:
            cells = [row.encoded[start:end] for row in rows]
            if cells[0][0] not in _UNSIGNED or cells[0][0] != cells[-1][0] or cells != sorted(cells):
                return rows
    return rows[0], rows[-1]


def of_day(catalogue: Catalogue, *sources: DayRows) -> Energy | None:
    """From the first of these profiles that has the whole day."""
    found = (between(steps(catalogue, _thinned(catalogue, day.rows)), day.begins, day.ends) for day in sources)
    return next(filter(None, found), None)
