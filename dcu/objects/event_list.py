"""The event list, class 40001."""

from dcu import events as limits
from dcu.dlms import axdr
from dcu.dlms.cosem import Attribute, CosemObject, constant
from dcu.dlms.cursor import DecodeError
from dcu.dlms.data import Data, TypeMismatch, i8, octets, structure, u8, u32, u64
from dcu.dlms.services import MAX_MESSAGE
from dcu.events import EventLog, Reason
from dcu.objects import numbers
from dcu.objects.common import U32_MAX, U64_MAX, parameters, require_stored
from dcu.objects.numbers import OwnClass
from dcu.store.events import EventRecord

MAX_PUSHED = 1024
"""Bytes of data and comment in a pushed entry."""

_NESTING = 2


def _encode(event: EventRecord) -> bytes:
    head = u64(event.seq), u32(event.time), u32(event.device_id), u8(numbers.REASONS[event.reason]), i8(event.status)
    return axdr.encode(structure(*head, axdr.decode(event.data), octets(event.comment)))


def event_list(events: EventLog) -> CosemObject:
    async def entries(after: int = 0) -> bytes:
        """The earliest that fit one reply. The selector gets the rest."""
        encoded, room = [], MAX_MESSAGE - axdr.ARRAY_HEADER
        for entry in map(_encode, await events.after(after)):
            room -= len(entry)
            if room < 0:
                break
            encoded.append(entry)
        return axdr.join_array(encoded)

    async def count() -> Data:
        return u32(await events.count())

    async def push(entry: Data) -> None:
        _, time, device_id, _, status, data, *rest = entry.as_fields(6, 7)
        comment, encoded = rest[0].as_bytes() if rest else b"", axdr.encode(data)
        if len(encoded) + len(comment) > MAX_PUSHED:
            raise TypeMismatch("the entry is too large")
        try:
            axdr.decode_at(encoded, 0, depth=_NESTING)
        except DecodeError:
            raise TypeMismatch("in the list the entry would be nested too deep to be read") from None
        events.record(
            Reason.PUSH,
            status.as_int(-128, 127),
            comment,
            device_id=device_id.as_int(0, U32_MAX),
            data=encoded,
            time=time.as_int(0, U32_MAX),
        )
        require_stored(await events.flush())

    return CosemObject(
        OwnClass.EVENT_LIST,
        numbers.EVENT_LIST,
        {
            2: Attribute(entries, select=lambda selection: entries(parameters(selection).as_int(0, U64_MAX))),
            3: Attribute(count),
            4: constant(u32(limits.CAPACITY)),
        },
        {1: push, 2: push},
    )
