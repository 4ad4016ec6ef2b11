"""A meter's profile or event log, class 7."""

from collections import deque
from collections.abc import Callable, Sequence
from typing import NamedTuple

from dcu.dlms import axdr, selection
from dcu.dlms.cosem import Attribute, ClassId, CosemObject, constant
from dcu.dlms.data import Data, TypeMismatch, array, enum, structure, u32
from dcu.dlms.obis import Obis
from dcu.dlms.selection import CLOCK_COLUMN, ByRange, Column
from dcu.dlms.services import Selection
from dcu.lab.meter_clock import MeterClock

_FIRST_IN_FIRST_OUT = 1
_PERIODS = (300, 600, 900, 1800, 3600, 86400)


class Row(NamedTuple):
    time: int
    """By the meter's clock."""
    encoded: bytes


class Profile:
    def __init__(self, obis: Obis, columns: Sequence[Column], period: int, capacity: int, clock: MeterClock) -> None:
        """`columns` are those after the clock. A `period` of 0 means that rows come with events."""
        self.obis = obis
        self.columns = tuple(columns)
        self.period = period
        self.rows: deque[Row] = deque(maxlen=capacity)
        self._clock = clock

    def add(self, time: int, *values: Data) -> None:
        self.rows.append(Row(time, axdr.encode(structure(self._clock.stamp(time), *values))))

    def cosem(self, on_reset: Callable[[], None]) -> CosemObject:
        def reset(_: Data) -> None:
            self.rows.clear()
            on_reset()

        def set_period(data: Data) -> None:
            if data.as_int() not in _PERIODS:
                raise TypeMismatch("not a capture period")
            self.period = data.as_int()
            reset(data)

        return CosemObject(
            ClassId.PROFILE,
            self.obis,
            {
                2: Attribute(lambda: axdr.join_array([row.encoded for row in self.rows]), select=self._select),
                3: Attribute(lambda: array(column.to_data() for column in (CLOCK_COLUMN, *self.columns))),
                4: Attribute(lambda: u32(self.period), set_period if self.period else None),
                5: constant(enum(_FIRST_IN_FIRST_OUT)),
                6: constant(CLOCK_COLUMN.to_data()),
                7: Attribute(lambda: u32(len(self.rows))),
                8: constant(u32(self.rows.maxlen or 0)),
            },
            {1: reset},
        )

    def _select(self, raw: Selection) -> bytes:
        wanted, layout = selection.parse(raw), (CLOCK_COLUMN, *self.columns)
        if isinstance(wanted, ByRange):
            if wanted.key != CLOCK_COLUMN:
                raise TypeMismatch("only the clock can restrict the rows")
            start, end = self._clock.read(wanted.start), self._clock.read(wanted.end)
            rows = [row.encoded for row in self.rows if start <= row.time <= end]
        else:
            rows = [row.encoded for row in self.rows][max(wanted.first, 1) - 1 : wanted.last or None]
        positions = wanted.positions(layout)
        if positions != list(range(len(layout))):
            cells = (axdr.decode(row).value for row in rows)
            rows = [axdr.encode(structure(*(row[position] for position in positions))) for row in cells]
        return axdr.join_array(rows)
