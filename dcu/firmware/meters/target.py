"""One meter's image transfer object, as an update talks to it."""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable

from dcu.dlms import axdr
from dcu.dlms.cosem import ClassId
from dcu.dlms.data import Data, Type, TypeMismatch, boolean, i8, octets, structure, u32
from dcu.dlms.errors import Refusal
from dcu.dlms.image_transfer import USUAL_NAME, ImageAttribute, ImageMethod, ImageState
from dcu.dlms.obis import Obis
from dcu.dlms.services import Code, Item, Request, Result, Service, code_name
from dcu.firmware.meters.blocks import Received
from dcu.firmware.status import Status, UpdateFailed
from dcu.meters.associations.association import NAME_REQUEST
from dcu.meters.associations.exchange import OutcomeUnknown
from dcu.meters.gate import Priority
from dcu.meters.meter import UNREACHED, Meter, NotNow
from dcu.meters.survey import version_text
from dcu.security.credentials import Role

STAND_BACK = 5.0
"""Seconds for which others may carry on with their own association, before ours displaces it."""

_LONGEST_STAND_BACK = 60
_MOST_BITMAPS_LOST = 2
_BLOCK_SIZES = range(16, 65536)
_FOR_GOOD = (Code.OBJECT_UNDEFINED, Code.OBJECT_CLASS_INCONSISTENT)
"""Not read-write-denied, which also comes from a meter that a power cut has just disabled."""


class Away(Exception):
    """The meter is gone or silent. What was last sent may have arrived."""


class Balk(Exception):
    """The meter did not do as asked, and may the next time."""


def transfer_object(meter: Meter) -> Obis:
    return meter.family.image_transfer or USUAL_NAME


def block_request(obis: Obis, number: int, content: bytes) -> Request:
    argument = axdr.encode(structure(u32(number), octets(content)))
    return Request(Service.ACTION, 0, (Item(ClassId.IMAGE_TRANSFER, obis, ImageMethod.BLOCK, data=argument),))


async def close_association(meter: Meter) -> None:
    """A meter holds one at a time, so the public client's displaces it. Where that fails, it lapses by itself."""
    with contextlib.suppress(*UNREACHED):
        await meter.request(NAME_REQUEST, Role.PUBLIC, Priority.FIRMWARE, patient=False)


class Target:
    """Its methods raise Away, Balk, UpdateFailed, and what Meter.request raises for a meter that cannot be asked."""

    def __init__(self, meter: Meter, unpaused: Callable[[], Awaitable[object]]) -> None:
        self._meter = meter
        self.unpaused = unpaused
        self._bitmaps_lost = 0
        self._may_be_initiated = False

    async def version(self) -> bytes | None:
        """None if it has none that we can read."""
        with contextlib.suppress(TypeMismatch):
            for obis in self._meter.family.versions:
                if value := await self._get(Item(ClassId.DATA, obis, 2)):
                    return version_text(value)
        return None

    async def block_size(self) -> int:
        size = await self._number(ImageAttribute.BLOCK_SIZE, "block size")
        if size not in _BLOCK_SIZES:
            raise UpdateFailed(Status.REFUSED, f"it asks for blocks of {size} bytes")
        return size

    async def state(self) -> ImageState:
        number = await self._number(ImageAttribute.STATE, "status")
        try:
            return ImageState(number)
        except ValueError:
            raise Balk(f"its image transfer has the unknown status {number}") from None

    async def received(self, count: int) -> Received:
        bitmap, bits = None, ""
        if self._bitmaps_lost < _MOST_BITMAPS_LOST:  # a long reply may not pass where a short one does
            self._bitmaps_lost += 1
            bitmap, self._bitmaps_lost = await self._get(self._item(ImageAttribute.BITMAP)), 0
        if bitmap and bitmap.type in (Type.BITS, Type.OCTETS):
            bits = bitmap.value if bitmap.type is Type.BITS else "".join(f"{byte:08b}" for byte in bitmap.value)
        blocks = int(bits[:count][::-1] or "0", 2)
        if len(bits) >= count:
            return Received(blocks, is_complete_account=True)
        first = min(await self._number(ImageAttribute.FIRST_MISSING, "first missing block"), count)
        return Received(blocks | (1 << first) - 1, is_complete_account=False)

    async def initiate(self, identifier: bytes, size: int) -> None:
        lock = self._meter.family.firmware.lock
        if lock and _is_locked(await self._get(Item(ClassId.DATA, lock, 2))):
            raise UpdateFailed(Status.REFUSED, "its firmware is locked for good")
        await self.enable()
        is_initiated = await self.state() is ImageState.INITIATED
        if not (is_initiated and self._may_be_initiated):  # erasing may take longer than we wait for the answer
            self._may_be_initiated = not is_initiated
            code = await self._call(ImageMethod.INITIATE, structure(octets(identifier), u32(size)))
            _require(Result(code), "to begin the transfer")
        self._may_be_initiated = False

    async def enable(self, wanted: bool = True) -> None:
        if await self._get(self._item(ImageAttribute.ENABLED)) == boolean(not wanted):
            request = Request(Service.SET, 0, (self._item(ImageAttribute.ENABLED, boolean(wanted)),))
            _require(await self._ask(request), "to enable image transfer")

    async def send_block(self, number: int, content: bytes) -> int:
        """Gives the meter's result."""
        return (await self._ask(block_request(transfer_object(self._meter), number, content))).code

    async def verify(self) -> int:
        return await self._call(ImageMethod.VERIFY, i8(0))

    async def activate(self) -> int:
        return await self._call(ImageMethod.ACTIVATE, i8(0))

    def _item(self, index: int, value: Data | None = None) -> Item:
        return Item(ClassId.IMAGE_TRANSFER, transfer_object(self._meter), index, data=value and axdr.encode(value))

    async def _call(self, method: ImageMethod, argument: Data) -> int:
        return (await self._ask(Request(Service.ACTION, 0, (self._item(method, argument),)), repeatable=False)).code

    async def _get(self, item: Item) -> Data | None:
        result = await self._ask(Request(Service.GET, 0, (item,)))
        if result.code == Code.TEMPORARY_FAILURE:
            raise Balk(f"it answers temporary-failure for {item}")
        return axdr.decode(result.data) if result.data else None

    async def _number(self, attribute: ImageAttribute, what: str) -> int:
        result = await self._ask(Request(Service.GET, 0, (self._item(attribute),)))
        _require(result, f"to give the {what} of its image transfer")
        try:
            return axdr.decode(result.data or b"\0").as_int(0)
        except TypeMismatch as error:
            raise Balk(f"the {what} of its image transfer is unreadable: {error}") from None

    async def _ask(self, request: Request, *, repeatable: bool = True) -> Result:
        meter = self._meter
        while True:
            for _ in range(_LONGEST_STAND_BACK):
                if meter.left_alone_for >= STAND_BACK or meter.association_left(meter.family.firmware.role):
                    break
                await asyncio.sleep(1)
            await self.unpaused()
            if not meter.link or meter.ready_in() > 0:
                raise Away
            try:
                answer = await meter.request(
                    request, meter.family.firmware.role, Priority.FIRMWARE, patient=False, repeatable=repeatable
                )
            except OutcomeUnknown:
                raise Away from None
            except NotNow:
                await asyncio.sleep(1 if meter.link and meter.ready_in() <= 0 else 0)  # it has made way for another
                continue
            if isinstance(answer, Refusal):
                raise Balk(f"it answers {answer} for {request.items[0]}")
            return answer.results[0]


def _require(result: Result, what: str) -> None:
    if result.code != Code.SUCCESS:
        cause = f"it refuses {what}: {code_name(result.code)}"
        raise UpdateFailed(Status.REFUSED, cause) if result.code in _FOR_GOOD else Balk(cause)


def _is_locked(value: Data | None) -> bool:
    """By bit 0, which a bit string has first."""
    if value and value.type is Type.BITS:
        return bool(value.value.startswith("1"))
    return bool(value and isinstance(value.value, int) and value.value & 1)
