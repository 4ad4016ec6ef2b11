"""Active energy from a profile's rows, whether they hold register readings or each period's increment.

Nothing is estimated: where the rows do not say how much flowed, the answer is that it is not known.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import groupby
from operator import attrgetter
from typing import NamedTuple

from dcu.dlms import axdr
from dcu.dlms.data import NUMBERS, Data
from dcu.profiles.cache import Catalogue
from dcu.profiles.completeness import DayRows
from dcu.profiles.layout import Layout
from dcu.store.chunks import Row

_ELECTRICITY, _IMPORT, _EXPORT = 1, 1, 2  # OBIS groups A and C
_READING, _INCREMENT = 8, 29  # group D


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


def of_day(catalogue: Catalogue, found: DayRows) -> Energy | None:
    """None unless the rows account for all the time from one midnight to the next."""
    reached, imported, exported = found.begins, 0.0, 0.0
    for step in steps(catalogue, found.rows):
        if step.start > reached:
            return None
        if step.start >= found.begins and step.end > found.begins:
            reached, imported, exported = max(reached, step.end), imported + step.imported, exported + step.exported
    return Energy(imported, exported) if reached == found.ends else None
