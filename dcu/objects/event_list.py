"""The event list, class 40001."""

from collections.abc import Iterable, Mapping
from itertools import islice

from dcu.dlms import axdr
from dcu.dlms.cosem import Attribute, CosemObject, constant
from dcu.dlms.cursor import DecodeError
from dcu.dlms.data import U32_MAX, U64_MAX, Data, Type, TypeMismatch, i8, octets, structure, u8, u32, u64
from dcu.dlms.notifications import EventNotification
from dcu.dlms.services import MAX_MESSAGE, Item, Selection
from dcu.events.log import EventLog, Fate, Mask
from dcu.events.reasons import CAPACITY, Reason
from dcu.objects import numbers
from dcu.objects.common import parameters, require_stored
from dcu.objects.numbers import CONCENTRATOR, OwnClass
from dcu.store.events import EventRecord, Filter

MAX_PUSHED = 1024
"""Bytes of data and comment in a pushed entry."""

_NESTING = 2
_BY_FILTER = 2
_ANY = -1
# The selector's types are provisional, and in an unsigned one -1 arrives as all ones.
_ANY_DEVICE = (_ANY, U32_MAX, U64_MAX)
_ANY_REASON = (*_ANY_DEVICE, 0xFFFF)
_MASK_BITS = 256


class EventList:
    def __init__(self, events: EventLog, own_numbers: Mapping[str, int]) -> None:
        self._events = events
        self._numbers = {**numbers.REASONS, **own_numbers}

    def cosem(self, who: str) -> CosemObject:
        async def count() -> Data:
            return u32(await self._events.count())

        async def set_mask(mask: Data) -> None:
            require_stored(await self._events.set_mask(Mask(*map(self._cleared, mask.as_fields(2))), who))

        attributes = {
            2: Attribute(self._latest, select=self._select),
            3: Attribute(count),
            4: constant(u32(CAPACITY)),
            5: Attribute(lambda: structure(*map(self._bits, self._events.mask)), set_mask),
        }
        return CosemObject(OwnClass.EVENT_LIST, numbers.EVENT_LIST, attributes, {1: self._push, 2: self._push})

    def notification(self, event: EventRecord) -> tuple[int, bytes]:
        """The device id and the APDU that tell a head-end. A meter's own notification goes as it came."""
        if event.reason == Reason.METER_ALARM and (kept := axdr.decode(event.data)).type is Type.OCTETS:
            return event.device_id, kept.value
        item = Item(OwnClass.EVENT_LIST, numbers.EVENT_LIST, 2, data=self._encode(event))
        return CONCENTRATOR, EventNotification(None, item).encode()

    def _encode(self, event: EventRecord) -> bytes:
        head = u64(event.seq), u32(event.time), u32(event.device_id), u8(self._numbers[event.reason]), i8(event.status)
        return axdr.encode(structure(*head, axdr.decode(event.data), octets(event.comment)))

    def _fitting(self, events: Iterable[EventRecord]) -> list[bytes]:
        encoded, room = [], MAX_MESSAGE - axdr.ARRAY_HEADER
        for entry in map(self._encode, events):
            room -= len(entry)
            if room < 0:
                break
            encoded.append(entry)
        return encoded

    async def _latest(self) -> bytes:
        """Head-ends take the last entry for the newest, so it is the oldest that are left out of a full reply."""
        return axdr.join_array(self._fitting(await self._events.walk(Filter(backward=True)))[::-1])

    async def _select(self, selection: Selection) -> bytes:
        if selection.selector == _BY_FILTER:
            wanted, most = self._filter(axdr.decode(selection.parameters).as_fields(1, 2, 3, 4, 5))
        else:
            wanted, most = Filter(parameters(selection).as_int(0, U64_MAX) + 1), None
        return axdr.join_array(self._fitting(islice(await self._events.walk(wanted), most)))

    def _filter(self, fields: tuple[Data, ...]) -> tuple[Filter, int | None]:
        given = [field.as_int(_ANY) for field in fields[1:]]
        most, first, device_id, reason = given + [_ANY] * (4 - len(given))
        backward = fields[0].as_bool() if fields[0].type is Type.BOOLEAN else bool(fields[0].as_int())
        wanted = Filter(
            max(first, 0),
            backward,
            None if device_id in _ANY_DEVICE else min(device_id, U32_MAX + 1),
            None if reason in _ANY_REASON else self._names(reason),
        )
        return wanted, min(most, CAPACITY) if most > 0 else None

    def _names(self, number: int) -> list[str]:
        """A number that no reason has is kept as such, so that a mask reads back as it was written."""
        return [name for name, each in self._numbers.items() if each == number] or [f"#{number}"]

    def _bits(self, cleared: frozenset[str]) -> Data:
        return Data(Type.BITS, "".join("01"[cleared.isdisjoint(self._names(bit))] for bit in range(_MASK_BITS)))

    def _cleared(self, bits: Data) -> frozenset[str]:
        if bits.type is not Type.BITS or len(bits.value) != _MASK_BITS:
            raise TypeMismatch(f"expected a string of {_MASK_BITS} bits")
        return frozenset(name for bit, value in enumerate(bits.value) if value == "0" for name in self._names(bit))

    async def _push(self, entry: Data) -> None:
        _, time, device_id, _, status, data, *rest = entry.as_fields(6, 7)
        comment, encoded = rest[0].as_bytes() if rest else b"", axdr.encode(data)
        if len(encoded) + len(comment) > MAX_PUSHED:
            raise TypeMismatch("the entry is too large")
        try:
            axdr.decode_at(encoded, 0, depth=_NESTING)
        except DecodeError:
            raise TypeMismatch("in the list the entry would be nested too deep to be read") from None
        fate = self._events.record(
            Reason.PUSH,
            status.as_int(-128, 127),
            comment,
            device_id=device_id.as_int(0, U32_MAX),
            data=encoded,
            time=time.as_int(0, U32_MAX),
        )
        require_stored(fate is not Fate.TOO_MANY and await self._events.flush())
