"""Finding out which meter is on a link, and what it is like."""

import contextlib

from dcu.clock import Clock
from dcu.dlms import axdr
from dcu.dlms.client import OutOfStep
from dcu.dlms.cosem import ClassId
from dcu.dlms.cursor import DecodeError
from dcu.dlms.data import INTEGERS, U32_MAX, Data, TypeMismatch
from dcu.dlms.errors import Refusal
from dcu.dlms.greeting import Rejected
from dcu.dlms.services import Item, Response, code_name
from dcu.meters.associations.association import NAME_REQUEST, Association
from dcu.meters.associations.channel import Silence
from dcu.meters.associations.client import Client
from dcu.meters.gate import Priority
from dcu.meters.meter import Meter
from dcu.meters.reading import read_with_clock
from plc.modem import NotSent

_LONGEST_TEXT = 64


class Unidentified(Exception):
    def __init__(self, reason: str, *, credentials: bool = False) -> None:
        super().__init__(reason)
        self.credentials = credentials


def _name_in(answer: Response | Refusal) -> bytes:
    """The logical device name in the answer to NAME_REQUEST. Raises Unidentified."""
    if isinstance(answer, Refusal):
        raise Unidentified(f"it will not give its name: {answer}")
    [result] = answer.results
    if result.data is None:
        raise Unidentified(f"it will not give its name: {code_name(result.code)}")
    try:
        name = axdr.decode(result.data).as_bytes()
    except TypeMismatch as error:
        raise Unidentified(f"its name is unreadable: {error}") from None
    if not name.strip(b"\0\xff ") or len(name) > _LONGEST_TEXT:
        raise Unidentified(f"its name is blank or longer than {_LONGEST_TEXT} bytes")
    return name


async def read_name(association: Association, client: Client) -> bytes:
    """Asks a device that is not known yet. Raises Unidentified."""
    try:
        return _name_in(await association.perform(NAME_REQUEST, client, Priority.IDENTIFICATION))
    except Rejected as error:
        raise Unidentified(f"it refuses client {client.address}: {error}", credentials=bool(error.cause)) from None
    except (Silence, NotSent, OutOfStep):
        raise Unidentified(f"it does not answer client {client.address}") from None
    except DecodeError as error:
        raise Unidentified(f"its name is unreadable: {error}") from None


def version_text(version: Data) -> bytes:
    """Raises TypeMismatch."""
    return (str(version.value).encode() if version.type in INTEGERS else version.as_bytes())[:_LONGEST_TEXT]


async def survey(meter: Meter, clock: Clock) -> None:
    """Fills in the record with what the meter has of these. Raises what Meter.request raises."""
    family, record = meter.family, meter.record
    versions = [Item(ClassId.DATA, obis, 2) for obis in family.versions]
    block_size = family.image_transfer and Item(ClassId.IMAGE_TRANSFER, family.image_transfer, 2)
    items = [*filter(None, (*versions, block_size))]
    results, reading = await read_with_clock(meter, items, clock, Priority.SURVEY)
    found = {item: axdr.decode(result.data) for item, result in zip(items, results, strict=True) if result.data}
    with contextlib.suppress(TypeMismatch):
        if version := next(filter(None, map(found.get, versions)), None):
            record.firmware = version_text(version)
    with contextlib.suppress(TypeMismatch):
        if block_size in found:
            record.image_block_size = found[block_size].as_int(0, U32_MAX)
    if reading:
        record.clock_offset = reading.whole_offset
    record.surveyed = True
