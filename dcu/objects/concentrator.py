"""The concentrator's smaller objects: statistics, status flags and clock."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from functools import partial

from dcu.clock import Clock
from dcu.dlms.cosem import CLOCK_TIME, Attribute, ClassId, CosemObject, constant
from dcu.dlms.data import Data, u32, u64
from dcu.dlms.units import ScalerUnit
from dcu.objects import numbers
from dcu.objects.common import date_time
from dcu.objects.numbers import OwnClass, StatusFlag

Troubles = Sequence[tuple[StatusFlag, Callable[[], bool]]]


@dataclass(slots=True)
class Statistics:
    """Since the start. The fields are attributes 2 onwards, in a provisional order."""

    sessions: int = 0
    open_sessions: int = 0
    bytes_in: int = 0
    bytes_out: int = 0
    messages_in: int = 0
    messages_out: int = 0
    concentrator_requests: int = 0
    meter_requests: int = 0


def raised_flags(troubles: Troubles) -> set[StatusFlag]:
    return {flag for flag, is_raised in troubles if is_raised()}


def status_flags(troubles: Troubles) -> Data:
    return u32(sum(raised_flags(troubles)))


def concentrator_objects(statistics: Statistics, clock: Clock, troubles: Troubles) -> list[CosemObject]:
    def counter(name: str) -> Data:
        return u64(getattr(statistics, name))

    counters = {index: Attribute(partial(counter, field.name)) for index, field in enumerate(fields(statistics), 2)}
    flags = Attribute(partial(status_flags, troubles))
    return [
        CosemObject(ClassId.REGISTER, numbers.STATUS_FLAGS, {2: flags, 3: constant(ScalerUnit.of("").to_data())}),
        CosemObject(OwnClass.STATISTICS, numbers.STATISTICS, counters),
        CosemObject(CLOCK_TIME.class_id, CLOCK_TIME.obis, {2: Attribute(lambda: date_time(clock.now()))}),
    ]
