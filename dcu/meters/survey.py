"""Finding out which meter is on a link, and what it is like."""

import contextlib

from dcu.clock import Clock
from dcu.dlms import axdr
from dcu.dlms.client import OutOfStep, Rejected
from dcu.dlms.cosem import CLOCK_TIME, DEVICE_NAME, ClassId
from dcu.dlms.cursor import DecodeError
from dcu.dlms.data import INTEGERS, Data, TypeMismatch
from dcu.dlms.errors import Refusal
from dcu.dlms.services import Item, Request, Response, Service, code_name
from dcu.dlms.timestamp import DateTime
from dcu.meters.association import Association
from dcu.meters.channel import Silence
from dcu.meters.families import Client, Role
from dcu.meters.gate import Priority
from dcu.meters.meter import Meter
from plc.modem import NotSent

NAME_REQUEST = Request(Service.GET, 0, (DEVICE_NAME,))

_LONGEST_TEXT = 64
_I32_MAX = 2**31 - 1


class Unidentified(Exception):
    def __init__(self, reason: str, *, credentials: bool = False) -> None:
        super().__init__(reason)
        self.credentials = credentials


def name_in(answer: Response | Refusal) -> bytes:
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
        return name_in(await association.perform(NAME_REQUEST, client, Priority.IDENTIFICATION))
    except Rejected as error:
        raise Unidentified(f"it refuses client {client.address}: {error}", credentials=error.credentials) from None
    except (Silence, NotSent, OutOfStep):
        raise Unidentified(f"it does not answer client {client.address}") from None
    except DecodeError as error:
        raise Unidentified(f"its name is unreadable: {error}") from None


async def survey(meter: Meter, clock: Clock, priority: Priority) -> None:
    """Fills in the record with what the meter has of these. Raises what Meter.request raises."""
    family, record = meter.family, meter.record
    wanted = {"clock": CLOCK_TIME}
    if family.firmware_version:
        wanted["firmware"] = Item(ClassId.DATA, family.firmware_version, 2)
    if family.image_transfer:
        wanted["block size"] = Item(ClassId.IMAGE_TRANSFER, family.image_transfer, 2)
    found: dict[str, Data] = {}
    heard = 0.0
    # The clock goes alone and last, so that the round trip that is measured is its own.
    for names in (list(wanted)[1:], ["clock"]):
        request = Request(Service.GET, 0, tuple(wanted[name] for name in names), with_list=True)
        answer = await meter.request(request, Role.MANAGEMENT, priority)
        heard = clock.now() - meter.history.round_trip / 2
        if isinstance(answer, Response):
            found |= {name: axdr.decode(r.data) for name, r in zip(names, answer.results, strict=True) if r.data}
    with contextlib.suppress(KeyError, TypeMismatch):
        version = found["firmware"]
        record.firmware = (
            str(version.value).encode() if version.type in INTEGERS else version.as_bytes()[:_LONGEST_TEXT]
        )
    with contextlib.suppress(KeyError, TypeMismatch):
        record.image_block_size = found["block size"].as_int(0, 0xFFFFFFFF)
    with contextlib.suppress(KeyError, TypeMismatch, OverflowError, ValueError):
        offset = DateTime.decode(found["clock"].as_bytes()).unix(family.zone, family.sign) - heard
        record.clock_offset = max(-_I32_MAX, min(_I32_MAX, int(offset)))
    record.surveyed = True
