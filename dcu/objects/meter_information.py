"""Meter information, class 40102: what the concentrator knows of one meter."""

import zlib
from collections.abc import Awaitable, Callable

from dcu.dlms import axdr
from dcu.dlms.cosem import AccessError, CosemObject, Outcome, constant
from dcu.dlms.data import U32_MAX, Data, i32, octets, structure, u32
from dcu.dlms.services import Code
from dcu.events.log import EventLog
from dcu.meters.fleet import Fleet
from dcu.meters.links.link import Link
from dcu.meters.meter import Meter
from dcu.objects import numbers
from dcu.objects.cached_profiles import CachedProfiles
from dcu.objects.common import require_stored
from dcu.objects.numbers import OwnClass
from plc.modem import NotSent


def meter_information(meter: Meter, fleet: Fleet, profiles: CachedProfiles, events: EventLog, who: str) -> CosemObject:
    def audited(what: str, method: Callable[[Data], Outcome]) -> Callable[[Data], Outcome]:
        def call(argument: Data) -> Outcome:
            events.audit(who, f"{meter}: ordered to {what}", meter.record.device_id)
            return method(argument)

        return call

    async def delete(_: Data) -> None:
        fleet.delete(meter)
        await delete_profiles(_)

    async def delete_profiles(_: Data) -> None:
        require_stored(await profiles.delete(meter))

    async def on_link(act: Callable[[Link], Awaitable[None]]) -> None:
        if meter.link is None:
            raise AccessError(Code.TEMPORARY_FAILURE)
        try:
            await act(meter.link)
        except NotSent:
            raise AccessError(Code.TEMPORARY_FAILURE) from None

    record = meter.record
    # Equal for meters that can be treated alike.
    configuration = structure(octets(record.name[:3]), octets(meter.family.name), octets(record.firmware))
    values = {
        2: u32(zlib.crc32(axdr.encode(configuration))),
        3: structure(octets(record.name), *configuration.value[1:]),
        4: u32(meter.history.errors & U32_MAX),
        5: octets(record.name),
        6: u32(meter.max_list_items),
        7: u32(record.conformance),
        8: u32(record.image_block_size),
        9: u32(record.max_pdu),
        10: i32(record.clock_offset),
        11: u32(round(meter.history.round_trip * 1000)),
        12: u32(meter.completed & U32_MAX),
    }
    return CosemObject(
        OwnClass.METER_INFORMATION,
        numbers.METER_INFORMATION,
        {index: constant(value) for index, value in values.items()},
        {
            1: audited("identify it again", lambda _: fleet.identify_again(meter)),
            2: audited("delete it", delete),
            3: audited("delete its profiles", delete_profiles),
            4: audited("unregister it", lambda _: on_link(lambda link: link.unregister())),
            5: audited("close its connection", lambda _: on_link(lambda link: link.disconnect())),
            6: lambda _: on_link(lambda link: link.measure()),
        },
    )
