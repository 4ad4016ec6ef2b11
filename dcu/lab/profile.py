"""A meter's profile or event log, class 7."""

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from dcu.config.values import DAY
from dcu.dlms import axdr, selection
from dcu.dlms.cosem import AccessError, Attribute, ClassId, CosemObject, constant
from dcu.dlms.data import NULL, Data, Type, TypeMismatch, array, enum, structure, u32
from dcu.dlms.obis import Obis
from dcu.dlms.selection import CLOCK_COLUMN, ByRange, Column
from dcu.dlms.services import Code, Selection
from dcu.dlms.timestamp import DateTime
from dcu.lab.meter_clock import MeterClock

_FIRST_IN_FIRST_OUT = 1
_PERIODS = (300, 600, 900, 1800, 3600, DAY)


class Row(NamedTuple):
    time: int
    """By the meter's clock."""
    encoded: bytes


@dataclass(frozen=True, slots=True)
class Habits:
    """The ways in which real meters' profiles differ."""

    null_times: bool = False
    """A time that is the one before plus the period is left out."""
    null_values: bool = False
    """So is a value that equals the one before."""
    compact: bool = False
    selects: bool = True
    local_bounds: bool = False
    """The bounds of a range are compared as wall-clock readings, whatever their deviation says."""
    whole_hours: bool = False
    excludes_start: bool = False


class Profile:
    def __init__(
        self, obis: Obis, columns: Sequence[Column], period: int, capacity: int, clock: MeterClock, habits: Habits
    ) -> None:
        """`columns` are those after the clock. With a `period` of 0 something else decides when a row is added."""
        self.obis = obis
        self.columns = tuple(columns)
        self.period = period
        self.habits = habits
        self.rows: deque[Row] = deque(maxlen=capacity)
        self._clock = clock

    def add(self, time: int, *values: Data) -> None:
        self.rows.append(Row(time, axdr.encode(structure(self._clock.stamp(time), *values))))

    def cosem(
        self, on_reset: Callable[[], None] | None, can_capture: Callable[[Column], bool] | None = None
    ) -> CosemObject:
        """Without `on_reset` it cannot be cleared, and without `can_capture` its columns are fixed."""

        def reset(_: Data) -> None:
            if on_reset is None:
                raise AccessError(Code.READ_WRITE_DENIED)
            self.rows.clear()
            on_reset()

        def set_period(data: Data) -> None:
            if data.as_int() not in _PERIODS:
                raise TypeMismatch("not a capture period")
            reset(data)
            self.period = data.as_int()

        def set_columns(data: Data) -> None:
            columns = [Column.from_data(column) for column in data.as_array()]
            if columns[:1] != [CLOCK_COLUMN] or not (can_capture and all(map(can_capture, columns[1:]))):
                raise TypeMismatch("the meter cannot capture that")
            reset(data)
            self.columns = tuple(columns[1:])

        def get_columns() -> Data:
            return array(column.to_data() for column in (CLOCK_COLUMN, *self.columns))

        return CosemObject(
            ClassId.PROFILE,
            self.obis,
            {
                2: Attribute(lambda: self._reply(list(self.rows)), select=self._select),
                3: Attribute(get_columns, set_columns if can_capture else None),
                4: Attribute(lambda: u32(self.period), set_period if self.period else None),
                5: constant(enum(_FIRST_IN_FIRST_OUT)),
                6: constant(CLOCK_COLUMN.to_data()),
                7: Attribute(lambda: u32(len(self.rows))),
                8: constant(u32(self.rows.maxlen or 0)),
            },
            {1: reset},
        )

    def _select(self, raw: Selection) -> bytes:
        if not self.habits.selects:
            raise AccessError(Code.SCOPE_OF_ACCESS_VIOLATED)
        wanted, layout = selection.parse(raw), (CLOCK_COLUMN, *self.columns)
        if isinstance(wanted, ByRange):
            rows = self._in_range(wanted)
        else:
            rows = list(self.rows)[max(wanted.first, 1) - 1 : wanted.last or None]
        positions = wanted.positions(layout)
        if positions == list(range(len(layout))):
            return self._reply(rows)
        cells = (axdr.decode(row.encoded).value for row in rows)
        return axdr.encode(array(structure(*(row[position] for position in positions)) for row in cells))

    def _in_range(self, wanted: ByRange) -> list[Row]:
        bounds = [DateTime.decode(bound.as_bytes()) for bound in (wanted.start, wanted.end)]
        if wanted.key != CLOCK_COLUMN or (self.habits.whole_hours and any(b.minute or b.second for b in bounds)):
            raise TypeMismatch("the meter cannot select by that")
        if self.habits.local_bounds:
            start, end = (int(bound.unix(sign=None)) for bound in bounds)
            near = (row for row in self.rows if start - DAY <= row.time <= end + DAY)
            return [row for row in near if start + self.habits.excludes_start <= self._clock.wall(row.time) <= end]
        start, end = self._clock.read(wanted.start) + self.habits.excludes_start, self._clock.read(wanted.end)
        return [row for row in self.rows if start <= row.time <= end]

    def _reply(self, rows: list[Row]) -> bytes:
        plain = axdr.join_array([row.encoded for row in rows])
        if self.habits.compact and rows:
            return axdr.encode(Data(Type.COMPACT_ARRAY, axdr.decode(plain).value))
        if not (self.period and (self.habits.null_times or self.habits.null_values)):
            return plain
        full = axdr.decode(plain).value
        sent = list(full[:1])
        for before, row, earlier, later in zip(full, full[1:], rows, rows[1:], strict=False):
            stamp, *values = row.value
            if self.habits.null_times and later.time == earlier.time + self.period:
                stamp = NULL
            if self.habits.null_values:
                values = [NULL if value == old else value for value, old in zip(values, before.value[1:], strict=True)]
            sent.append(structure(stamp, *values))
        return axdr.encode(array(sent))
