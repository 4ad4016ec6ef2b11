"""The meter list, class 40000."""

from collections.abc import Callable

from dcu.dlms import axdr
from dcu.dlms.cosem import Attribute, CosemObject, constant
from dcu.dlms.data import U32_MAX, U64_MAX, Data, Type, boolean, i32, octets, structure, u8, u32, u64
from dcu.dlms.obis import Obis
from dcu.dlms.services import Selection
from dcu.firmware.status import Status
from dcu.meters import registry as limits
from dcu.meters.links.power_line import mac_of
from dcu.meters.meter import Meter
from dcu.meters.registry import Registry
from dcu.objects import numbers
from dcu.objects.associations import error_flags
from dcu.objects.cached_profiles import CachedProfiles
from dcu.objects.common import date_time, parameters
from dcu.objects.numbers import Field, OwnClass

_ALL_FIELDS = (1 << len(Field)) - 1
_LOAD_PROFILE = Obis(1, 0, 99, 1, 0)
_PLAIN_FIELDS = (1 << Field.PRESENT + 1) - 1


_FIELDS: dict[Field, Callable[[Meter], Data]] = {
    Field.CHANGE_TIME: lambda meter: date_time(meter.record.change_time),
    Field.DEVICE_ID: lambda meter: u32(meter.record.device_id),
    Field.MANUFACTURER: lambda meter: octets(meter.record.name[:3].ljust(3)),
    Field.NAME: lambda meter: octets(meter.record.name),
    Field.PRESENT: lambda meter: boolean(meter.record.present),
    Field.MEDIUM: lambda meter: u8(numbers.MEDIA[meter.record.medium]),
    Field.MAC: lambda meter: octets(mac_of(meter.record)),
    Field.PLC_ADDRESS: lambda meter: u32(meter.record.plc_address),
    Field.TOPOLOGY: lambda meter: structure(u32(meter.record.parent_id), u8(meter.record.level)),
    Field.FIRMWARE: lambda meter: octets(meter.record.firmware),
    Field.FAMILY: lambda meter: octets(meter.family.name),
    Field.LAST_CONTACT: lambda meter: u32(meter.record.last_contact),
    Field.CLOCK_OFFSET: lambda meter: i32(meter.record.clock_offset),
    Field.PHASE: lambda meter: u8(meter.record.phase),
    Field.ASSOCIATION_ERRORS: lambda meter: error_flags(meter, *meter.family.clients),
}


def meter_list(registry: Registry, profiles: CachedProfiles, update_status: Callable[[Meter], Status]) -> CosemObject:
    async def entries(after: int = 0, mask: int = _PLAIN_FIELDS, most: int = 0, profile: Obis = _LOAD_PROFILE) -> bytes:
        if mask >> Field.PROFILE_RANGE & 1:
            await profiles.settle()
        stored = await registry.stored_seq()
        readers = _FIELDS | {
            # A head-end's count of the sequence must not get ahead of what a restart would find.
            Field.CHANGE_SEQ: lambda meter: u64(min(meter.record.change_seq, stored)),
            Field.PROFILE_RANGE: lambda meter: profiles.range_of(meter, profile),
            Field.UPDATE_STATUS: lambda meter: i32(update_status(meter).number),
        }
        changed = (meter for meter in registry.listed() if registry.current(meter).change_seq > after)
        meters = sorted(changed, key=lambda meter: meter.record.change_seq)[: most or None]
        fields = [readers[field] for field in sorted(Field) if mask >> field & 1]
        return axdr.join_array([axdr.encode(structure(*(field(meter) for field in fields))) for meter in meters])

    async def extended(after: int = 0, mask: int = _ALL_FIELDS, most: int = 0, profile: Obis = _LOAD_PROFILE) -> bytes:
        return bytes([Type.STRUCTURE, 2]) + axdr.encode(u32(mask)) + await entries(after, mask, most, profile)

    async def select_extended(selection: Selection) -> bytes:
        after, mask, most, profile = parameters(selection).as_fields(4)
        obis = Obis.from_bytes(profile.as_bytes())
        return await extended(
            after.as_int(0, U64_MAX),
            mask.as_int(0, U32_MAX) & _ALL_FIELDS,
            most.as_int(0, U32_MAX),
            obis,
        )

    return CosemObject(
        OwnClass.METER_LIST,
        numbers.METER_LIST,
        {
            2: Attribute(entries, select=lambda selection: entries(parameters(selection).as_int(0, U64_MAX))),
            3: Attribute(lambda: u32(len(registry.listed()))),
            4: constant(u32(limits.CAPACITY)),
            5: Attribute(extended, select=select_extended),
        },
    )
