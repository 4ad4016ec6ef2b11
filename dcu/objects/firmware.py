"""Firmware, class 40101: the same object for the concentrator and for each meter."""

from collections.abc import Awaitable, Callable
from typing import Protocol

from dcu.dlms.cosem import AccessError, Attribute, CosemObject
from dcu.dlms.data import U32_MAX, Data, TypeMismatch, i32, octets, u8, u32
from dcu.dlms.obis import Obis
from dcu.dlms.services import Code
from dcu.firmware.download import LONGEST_URL
from dcu.firmware.status import Busy, Standing
from dcu.meters.survey import version_text
from dcu.objects.numbers import OwnClass


class Updatable(Protocol):
    def standing(self) -> Standing: ...

    async def start(self, url: str, unless_version: bytes | None, who: str) -> int:
        """Gives the update's id. Raises Busy."""

    async def abort(self, update_id: int, who: str) -> bool:
        """False unless that update is running. Raises Busy if it is too late."""


def text_of(value: Data, longest: int) -> bytes:
    if len(text := value.as_bytes()) > longest:
        raise TypeMismatch(f"expected at most {longest} bytes")
    return text


def url_of(value: Data) -> str:
    return text_of(value, LONGEST_URL).decode(errors="replace").strip()


def firmware_object(obis: Obis, device: Updatable, who: str) -> CosemObject:
    async def start(url: Data, unless_version: Data | None = None) -> Data:
        version = None if unless_version is None else version_text(unless_version)
        return u32(await _unless_busy(device.start(url_of(url), version, who)))

    async def abort(update_id: Data) -> None:
        if not await _unless_busy(device.abort(update_id.as_int(0, U32_MAX), who)):
            raise TypeMismatch("no such update is running")

    def field(read: Callable[[Standing], Data]) -> Attribute:
        return Attribute(lambda: read(device.standing()))

    attributes = {
        2: field(lambda now: octets(now.version)),
        3: field(lambda now: octets(now.checksum)),
        4: field(lambda now: u32(now.time)),
        5: field(lambda now: i32(now.update_id)),
        6: field(lambda now: i32(now.status.number)),
        7: field(lambda now: u8(now.percent)),
    }
    return CosemObject(OwnClass.FIRMWARE, obis, attributes, {1: start, 2: abort, 3: lambda v: start(*v.as_fields(2))})


async def _unless_busy(outcome: Awaitable[int]) -> int:
    try:
        return await outcome
    except Busy:
        raise AccessError(Code.TEMPORARY_FAILURE) from None
