"""The activity calendar and its special days, classes 20 and 11."""

from collections.abc import Callable
from datetime import datetime
from functools import partial
from typing import NamedTuple, TypeVar

from dcu.dlms.cosem import AccessError, Attribute, ClassId, CosemObject
from dcu.dlms.data import Data, TypeMismatch, array, octets, structure, u8, u16
from dcu.dlms.obis import Obis
from dcu.dlms.services import Code
from dcu.dlms.timestamp import DateTime
from dcu.lab.happenings import Happening
from dcu.lab.meter_clock import MeterClock

T = TypeVar("T")

TARIFFS = (1, 2, 3, 4)

_NEVER = octets(DateTime().encode())
_SCRIPTS = octets(bytes(Obis(0, 0, 10, 0, 100)))
_ANY_YEAR = b"\xff\xff"


def _sized(data: Data, size: int) -> bytes:
    if len(data.as_bytes()) != size:
        raise TypeMismatch(f"expected {size} bytes")
    return data.as_bytes()


def _seasons(data: Data) -> list[tuple[bytes, bytes]]:
    """Each season's month and day of beginning, and its week's name."""
    seasons = (season.as_fields(3) for season in data.as_array())
    return sorted((_sized(start, 12)[2:4], week.as_bytes()) for _, start, week in seasons)


def _weeks(data: Data) -> dict[bytes, list[int]]:
    weeks = (week.as_fields(8) for week in data.as_array())
    return {name.as_bytes(): [day.as_int() for day in days] for name, *days in weeks}


def _days(data: Data) -> dict[int, list[tuple[bytes, int]]]:
    """For each type of day, its switching hours and minutes with their tariffs."""
    days = {}
    for day_id, actions in (day.as_fields(2) for day in data.as_array()):
        switches = (action.as_fields(3) for action in actions.as_array())
        days[day_id.as_int()] = sorted(
            (_sized(at, 4)[:2], tariff.as_int(1, len(TARIFFS))) for at, _, tariff in switches
        )
    return days


def _special_days(data: Data) -> dict[bytes, int]:
    return {_sized(date, 5)[:4]: day.as_int() for _, date, day in (entry.as_fields(3) for entry in data.as_array())}


_PARSERS: list[Callable[[Data], object]] = [Data.as_bytes, _seasons, _weeks, _days, _special_days]
_SPECIAL = 4


class _Plan(NamedTuple):
    seasons: list[tuple[bytes, bytes]]
    weeks: dict[bytes, list[int]]
    days: dict[int, list[tuple[bytes, int]]]
    special_days: dict[bytes, int]

    @classmethod
    def of(cls, parts: list[Data]) -> "_Plan":
        plan = cls(_seasons(parts[1]), _weeks(parts[2]), _days(parts[3]), _special_days(parts[_SPECIAL]))
        used = {day for week in plan.weeks.values() for day in week}
        if not plan.seasons or any(w not in plan.weeks for _, w in plan.seasons) or not all(map(plan.days.get, used)):
            raise AccessError(Code.OTHER_REASON)
        return plan

    def tariff(self, local: datetime) -> int:
        date = bytes([local.month, local.day])
        special = self.special_days.get(local.year.to_bytes(2) + date, self.special_days.get(_ANY_YEAR + date))
        week = _in_force(self.seasons, date)
        day = special if special is not None and self.days.get(special) else self.weeks[week][local.weekday()]
        return _in_force(self.days[day], bytes([local.hour, local.minute]))


def _in_force(changes: list[tuple[bytes, T]], moment: bytes) -> T:
    """The last change up to the moment; before the first, the last one carries over."""
    return next((value for start, value in reversed(changes) if start <= moment), changes[-1][1])


def _day_and_night() -> list[Data]:
    switches = (structure(octets(bytes([hour, 0, 0, 0])), _SCRIPTS, u16(tariff)) for hour, tariff in ((6, 1), (22, 2)))
    new_year = octets(DateTime(month=1, day=1, hour=0, minute=0, second=0).encode())
    return [
        octets("G12"),
        array([structure(octets(b"\x01"), new_year, octets(b"\x01"))]),
        array([structure(octets(b"\x01"), *[u8(1)] * 7)]),
        array([structure(u8(1), array(switches))]),
        array([]),
    ]


class Calendar:
    """Clients write the passive copy, and it becomes active by method 1 or at the time in attribute 10."""

    def __init__(self, clock: MeterClock, record: Callable[[Happening], None]) -> None:
        self._clock = clock
        self._record = record
        self._active = _day_and_night()
        self._passive = list(self._active)
        self._plan = _Plan.of(self._active)
        self._activation = _NEVER
        self.due: int | None = None
        """When the passive copy becomes active, by the meter's clock."""

    def tariff(self, time: int) -> int:
        return self._plan.tariff(self._clock.local(time))

    def activate(self) -> None:
        """Raises AccessError if the parts of the passive copy do not fit each other."""
        self._activation, self.due = _NEVER, None
        self._plan = _Plan.of(self._passive)
        self._active = list(self._passive)
        self._record(Happening.CALENDAR_ACTIVATED)

    def cosem(self, *, passive_special_days: bool) -> list[CosemObject]:
        def active(part: int) -> Attribute:
            return Attribute(lambda: self._active[part])

        def passive(part: int) -> Attribute:
            return Attribute(lambda: self._passive[part], partial(self._write, part))

        attributes = {2 + part: active(part) for part in range(4)} | {6 + part: passive(part) for part in range(4)}
        attributes[10] = Attribute(lambda: self._activation, self._schedule)
        tables = {0: active(_SPECIAL), 4: passive(_SPECIAL)}
        if not passive_special_days:
            tables = {0: Attribute(lambda: self._active[_SPECIAL], self._write_special_days)}
        return [
            CosemObject(ClassId.ACTIVITY_CALENDAR, Obis(0, 0, 13, 0, 0), attributes, {1: lambda _: self.activate()}),
            *(CosemObject(ClassId.SPECIAL_DAYS, Obis(0, 0, 11, 0, e), {2: table}) for e, table in tables.items()),
        ]

    def _write_special_days(self, data: Data) -> None:
        """They hold at once, for whichever calendar is active."""
        self._plan = self._plan._replace(special_days=_special_days(data))
        self._active[_SPECIAL] = self._passive[_SPECIAL] = data

    def _write(self, part: int, data: Data) -> None:
        _PARSERS[part](data)
        self._passive[part] = data
        self._record(Happening.CALENDAR_WRITTEN)

    def _schedule(self, data: Data) -> None:
        self.due = None if data == _NEVER else self._clock.read(data)
        self._activation = data
