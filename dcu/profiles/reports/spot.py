"""A spot reading: a meter's clock, relay and present values, read now and not kept in the cache."""

import asyncio
import contextlib
from collections.abc import Sequence
from typing import NamedTuple

from dcu.config.collection import Kind
from dcu.dlms import axdr
from dcu.dlms.cosem import ClassId
from dcu.dlms.data import Data
from dcu.dlms.obis import Obis
from dcu.dlms.selection import Column
from dcu.dlms.services import Item, Result
from dcu.dlms.units import ScalerUnit
from dcu.meters import reading
from dcu.meters.gate import Priority
from dcu.meters.meter import Meter
from dcu.meters.on_demand import RELAY_STATE, Relay, attending
from dcu.meters.reading import ClockReading
from dcu.profiles.collection.collector import Collector
from dcu.profiles.collection.discovery import ProfileError, read_scalers
from plc.modem import NotSent

_FOR_THE_MEASUREMENT = 5.0


class Value(NamedTuple):
    obis: Obis
    data: Data
    scaler: ScalerUnit | None


class Spot(NamedTuple):
    clock: ClockReading | None
    relay: Relay | None
    values: list[Value]


async def read_now(meter: Meter, collector: Collector) -> Spot:
    """A meter that answers is collected at once, if anything is due. Raises NoAnswer."""

    async def read(items: Sequence[Item]) -> Sequence[Result]:
        return await reading.read(meter, items, Priority.REQUESTED)

    services = collector.services
    columns = [Column(ClassId.REGISTER, obis) for obis in meter.family.profiles.by_kind[Kind.INSTANTANEOUS]]
    async with attending(meter):
        items = [RELAY_STATE, *(Item(*column[:3]) for column in columns)]
        (relay, *results), time = await reading.read_with_clock(meter, items, services.clock, Priority.REQUESTED)
        services.keeper.note(meter, time)
        found = {column: axdr.decode(one.data) for column, one in zip(columns, results, strict=True) if one.data}
        try:
            scalers = await read_scalers(read, list(found))
        except ProfileError:
            scalers = (None,) * len(found)
    with contextlib.suppress(NotSent, TimeoutError):
        async with asyncio.timeout(_FOR_THE_MEASUREMENT):
            if meter.link:
                await meter.link.measure()
    collector.consider(meter)
    values = [Value(column.obis, data, scaler) for (column, data), scaler in zip(found.items(), scalers, strict=True)]
    return Spot(time, Relay.of(relay), values)
