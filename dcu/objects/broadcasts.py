"""Broadcasts of the time and of tariff calendars, class 40901."""

import contextlib
from collections.abc import Iterator

from dcu.config.calendar import Calendar, Part
from dcu.dlms.cosem import AccessError, Attribute, CosemObject
from dcu.dlms.data import NULL, Data, array, i32, octets, structure, u32
from dcu.line.broadcasting.broadcasts import Broadcasts, NotBroadcast
from dcu.line.broadcasting.relayed import moment
from dcu.objects import numbers
from dcu.objects.numbers import OwnClass


@contextlib.contextmanager
def _refusing() -> Iterator[None]:
    try:
        yield
    except NotBroadcast as error:
        raise AccessError(error.code) from None


def broadcast_control(broadcasts: Broadcasts, who: str) -> CosemObject:
    def clocks() -> Data:
        return array(
            structure(u32(meter.record.device_id), octets(state), NULL if offset is None else i32(offset), octets(note))
            for meter, state, offset, note in broadcasts.time.standings()
        )

    def calendars() -> Data:
        return array(
            structure(u32(meter.record.device_id), *map(octets, progress))
            for meter, progress in broadcasts.calendar.shown()
        )

    async def send_time(read_back: Data) -> None:
        with _refusing():
            await broadcasts.send_time(who, check=read_back.as_bool())

    async def send_calendar(argument: Data) -> None:
        *values, start = argument.as_fields(len(Part) + 1)
        parts = dict(zip(Part, values, strict=True))
        if parts[Part.SPECIAL_DAYS] == NULL:
            del parts[Part.SPECIAL_DAYS]
        activation = None if start == NULL else int(moment(start, broadcasts.zone))
        with _refusing():
            await broadcasts.send_calendar(Calendar(parts, activation), who)

    async def withdraw(_: Data) -> None:
        with _refusing():
            await broadcasts.withdraw_calendar(who)

    attributes = {
        2: Attribute(clocks),
        3: Attribute(calendars),
        4: Attribute(lambda: octets(broadcasts.calendar.order.name)),
    }
    methods = {1: send_time, 2: send_calendar, 3: withdraw}
    return CosemObject(OwnClass.BROADCASTS, numbers.BROADCASTS, attributes, methods)
