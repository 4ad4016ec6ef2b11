"""The objects about the machine: string lists (class 40100), identity, application statistics and debug."""

import logging
from collections.abc import Awaitable, Callable, Iterator
from dataclasses import replace
from typing import TypeVar

from dcu.clock import Clock
from dcu.dlms.cosem import DEVICE_NAME, AccessError, Attribute, ClassId, CosemObject, Outcome, constant
from dcu.dlms.data import Data, Type, TypeMismatch, array, boolean, octets, structure, u32
from dcu.dlms.obis import Obis
from dcu.dlms.services import Code, Item, Request, Service
from dcu.dlms.units import ScalerUnit
from dcu.host.parts import Host, TextList
from dcu.host.system import Refused, Unavailable
from dcu.objects import numbers
from dcu.objects.concentrator import Troubles, status_flags
from dcu.objects.numbers import OwnClass

log = logging.getLogger(__name__)

T = TypeVar("T")

_DEVICE_ID_1 = Obis(0, 0, 96, 1, 0)
_LISTS = {"ntp": numbers.NTP_SERVERS, "services": numbers.SERVICES, "wan": numbers.WAN, "lan": numbers.LAN}
_LONGEST_ENTRY = 300


def identity_objects(
    host: Host, version: str, troubles: Troubles, plc_mac: Callable[[], bytes], clock: Clock
) -> list[CosemObject]:
    shown, first, second, name = map(octets, (version, *host.identity))

    def statistics() -> Data:
        """In a provisional order."""
        times = u32(int(clock.now())), u32(int(host.restarter.uptime))
        state = boolean(host.time.is_validated()), status_flags(troubles)
        return structure(*times, shown, first, second, octets(plc_mac()), *state)

    fixed = {_DEVICE_ID_1: first, numbers.DEVICE_ID_2: second, numbers.FIRMWARE_VERSION: shown, DEVICE_NAME.obis: name}
    register = {2: Attribute(statistics), 3: constant(ScalerUnit.of("").to_data())}
    return [
        CosemObject(ClassId.REGISTER, numbers.APPLICATION_STATISTICS, register),
        *(CosemObject(ClassId.DATA, obis, {2: constant(value)}) for obis, value in fixed.items()),
    ]


def host_objects(host: Host, who: str) -> Iterator[CosemObject]:
    for name, texts in host.lists().items():
        methods: dict[int, Callable[[Data], Outcome]] = {}
        if name == "ntp":
            methods[1] = lambda _: outcome_of(host.time.synchronise(who), who, "synchronise")
        yield CosemObject(OwnClass.STRING_LIST, _LISTS[name], _string_list(name, texts, who), methods)
    debug = Attribute(
        lambda: boolean(host.packet_log.value),
        lambda data: outcome_of(host.packet_log.change(data.as_bool(), who), who, "debug"),
    )
    yield CosemObject(ClassId.DATA, numbers.DEBUG, {2: debug})


def as_meant(request: Request) -> Request:
    """DCSAP25 writes its list to the logical name."""

    def misses(item: Item) -> bool:
        return (item.class_id, item.index, (item.data or b"")[:1]) == (OwnClass.STRING_LIST, 1, bytes([Type.ARRAY]))

    if request.service is not Service.SET:
        return request
    return replace(request, items=tuple(replace(item, index=2) if misses(item) else item for item in request.items))


def _string_list(name: str, texts: TextList, who: str) -> dict[int, Attribute]:
    async def read() -> Data:
        return array(map(octets, await outcome_of(texts.read(), who, name)))

    async def count() -> Data:
        return u32(len(await outcome_of(texts.read(), who, name)))

    async def write(data: Data) -> None:
        entries = [entry.as_bytes() for entry in data.as_array()]
        if len(entries) > texts.most or not all(e.isascii() and len(e) <= _LONGEST_ENTRY for e in entries):
            raise TypeMismatch("too many entries, or one that is not a line of ASCII")
        await outcome_of(texts.write([entry.decode() for entry in entries], who), who, name)

    return {2: Attribute(read, write), 3: Attribute(count), 4: constant(u32(texts.most))}


async def outcome_of(work: Awaitable[T], who: str, what: str) -> T:
    """A result code says little, so the cause goes to the log."""
    try:
        return await work
    except (ValueError, Refused) as error:
        log.warning("%s: %s: %s", who, what, error)
        if isinstance(error, ValueError):
            raise TypeMismatch(str(error)) from None
        raise AccessError(
            Code.READ_WRITE_DENIED if isinstance(error, Unavailable) else Code.TEMPORARY_FAILURE
        ) from None
