"""The concentrator's clock, class 8, in local time and with the standard's sign of the deviation."""

import calendar
import functools
from collections.abc import Callable
from datetime import UTC, datetime, timedelta, tzinfo
from typing import NamedTuple

from dcu.clock import Clock
from dcu.dlms.cosem import CLOCK_TIME, Attribute, CosemObject, constant
from dcu.dlms.data import Data, boolean, enum, i8, i16, octets, u8
from dcu.dlms.timestamp import ClockStatus, DateTime
from dcu.host.timekeeper import Timekeeper
from dcu.objects.host import outcome_of

_LAST = 0xFE
_CRYSTAL = 1
_DAY, _STEP = 86400, 900


class Rules(NamedTuple):
    """Of one year. Offsets are minutes east."""

    offset: int
    saving: int = 0
    begin: DateTime = DateTime()
    end: DateTime = DateTime()


def moment_of(bound: Data, zone: tzinfo) -> int | None:
    """Of a range. None if it has no year, and so is open. Raises TypeMismatch."""
    stamp = DateTime.decode(bound.as_bytes())
    return None if stamp.year is None else int(stamp.unix(zone))


def clock_object(clock: Clock, zone: tzinfo, time: Timekeeper, who: str, *, may_set: bool) -> CosemObject:
    """The zone is the configuration's, so only the time can be written."""

    def now() -> DateTime:
        stamp = DateTime.at(clock.now(), zone)
        return stamp._replace(status=(stamp.status or 0) | ClockStatus.DOUBTFUL * (not time.is_synchronised()))

    async def set_time(value: Data) -> None:
        await outcome_of(time.set_clock(round(DateTime.decode(value.as_bytes()).unix(zone)), who), who, "clock")

    def rule(show: Callable[[Rules], Data]) -> Attribute:
        return Attribute(lambda: show(rules_of(zone, datetime.fromtimestamp(clock.now(), zone).year)))

    attributes = {
        2: Attribute(lambda: octets(now().encode()), set_time if may_set else None),
        3: rule(lambda rules: i16(-rules.offset)),
        4: Attribute(lambda: u8(now().status or 0)),
        5: rule(lambda rules: octets(rules.begin.encode())),
        6: rule(lambda rules: octets(rules.end.encode())),
        7: rule(lambda rules: i8(rules.saving)),
        8: rule(lambda rules: boolean(rules.saving != 0)),
        9: constant(enum(_CRYSTAL)),
    }
    return CosemObject(CLOCK_TIME.class_id, CLOCK_TIME.obis, attributes)


@functools.lru_cache(maxsize=2)
def rules_of(zone: tzinfo, year: int) -> Rules:
    def offset(time: int) -> int:
        return (datetime.fromtimestamp(time, zone).utcoffset() or timedelta()) // timedelta(minutes=1)

    first = calendar.timegm((year, 1, 1, 0, 0, 0))
    changes = {}
    for day in range(first, first + 365 * _DAY, _DAY):
        if (before := offset(day)) != (after := offset(day + _DAY)):
            time = next(time for time in range(day, day + _DAY + 1, _STEP) if offset(time) != before)
            changes[after > before] = before, _pattern(datetime.fromtimestamp(time + 60 * before, UTC))
    if len(changes) < 2:
        return Rules(offset(first + 364 * _DAY))
    (winter, begin), (summer, end) = changes[True], changes[False]
    return Rules(winter, summer - winter, begin, end)


def _pattern(shown: datetime) -> DateTime:
    """By what the clock shows just before it changes: the last such weekday of the month, or the first from a day."""
    is_last = shown.day + 7 > calendar.monthrange(shown.year, shown.month)[1]
    day = _LAST if is_last else shown.day - (shown.day - 1) % 7
    return DateTime(None, shown.month, day, shown.isoweekday(), shown.hour, shown.minute, 0, 0)
