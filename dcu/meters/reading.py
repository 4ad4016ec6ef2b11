"""Reads that the concentrator makes for itself, and the meter's clock among them."""

from collections.abc import Sequence
from typing import NamedTuple

from dcu.clock import Clock
from dcu.dlms import axdr
from dcu.dlms.cosem import CLOCK_TIME
from dcu.dlms.data import TypeMismatch
from dcu.dlms.errors import Refusal
from dcu.dlms.services import Code, Item, Request, Result, Service
from dcu.dlms.timestamp import DateTime
from dcu.meters.gate import Priority
from dcu.meters.meter import Meter

_I32_MAX = 2**31 - 1
_YEARS = range(1970, 2106)


class ClockReading(NamedTuple):
    stamp: DateTime
    meter_time: float
    our_time: float
    """The middle of the round trip."""
    round_trip: float

    @property
    def offset(self) -> float:
        return self.meter_time - self.our_time

    @property
    def whole_offset(self) -> int:
        return max(-_I32_MAX, min(_I32_MAX, round(self.offset)))


async def read(meter: Meter, items: Sequence[Item], priority: Priority, *, patient: bool = True) -> tuple[Result, ...]:
    """A refusal of the whole request reads as other-reason. Raises what Meter.request raises."""
    request = Request(Service.GET, 0, tuple(items), with_list=True)
    answer = await meter.request(request, meter.family.collect_as, priority, patient=patient)
    return (request.failed(Code.OTHER_REASON) if isinstance(answer, Refusal) else answer).results


async def read_with_clock(
    meter: Meter, items: Sequence[Item], clock: Clock, priority: Priority, *, patient: bool = True
) -> tuple[list[Result], ClockReading | None]:
    # The clock goes last, so that however the list is split, the last round trip is its own.
    *results, time = await read(meter, [*items, CLOCK_TIME], priority, patient=patient)
    round_trip, rules = meter.history.round_trip, meter.family.time
    try:
        stamp = DateTime.decode(axdr.decode(time.data or b"\0").as_bytes())
        if stamp.year not in _YEARS:
            return results, None
        our_time = clock.now() - round_trip / 2
        meter_time = stamp.unix(rules.zone, rules.sign)
        if stamp.deviation is None or rules.sign is None:
            meter_time = min(stamp.passes(rules.zone), key=lambda moment: abs(moment - our_time))
    except TypeMismatch:
        return results, None
    # A clock that shows whole seconds is half a second further on, on average.
    return results, ClockReading(stamp, meter_time + (0 if stamp.hundredths else 0.5), our_time, round_trip)
