"""The concentrator's standard, fraud and communication logs: views of the event list, with the codes of IDIS."""

from collections.abc import Iterator
from datetime import tzinfo
from functools import partial
from itertools import islice
from typing import NamedTuple

from dcu.dlms import selection
from dcu.dlms.cosem import Attribute, ClassId, CosemObject, constant
from dcu.dlms.data import Data, TypeMismatch, array, enum, octets, structure, u8, u32
from dcu.dlms.obis import Obis
from dcu.dlms.selection import CLOCK_COLUMN, ByEntry, Column
from dcu.dlms.services import Selection
from dcu.dlms.timestamp import DateTime
from dcu.dlms_server.clock import moment_of
from dcu.events.log import EventLog
from dcu.events.reasons import LOCAL_ACCESS, Incident, Reason
from dcu.firmware.status import Status
from dcu.objects.numbers import CONCENTRATOR
from dcu.store.events import Filter

DEPTH = 1000

Kind = tuple[str, int]
"""A reason and a status."""

STANDARD: dict[Kind, int] = {
    (Reason.POWER_FAIL, 1): 1,
    (Reason.POWER_FAIL, 0): 2,
    (Reason.START, 0): 2,
    (Reason.TIME_VALIDATION, 1): 5,
    (Reason.TIME_VALIDATION, 0): 6,
    (Reason.UPDATE_END, Status.SUCCESS.number): 18,
    (Reason.CONFIGURATION, 0): 47,
    (Reason.SECURITY, Incident.KEYS_ROTATED): 48,
    (Reason.UPDATE_END, Status.BAD_CHECKSUM.number): 51,
    (Reason.UPDATE_END, Status.INVALID_IMAGE.number): 51,
}
FRAUD: dict[Kind, int] = {
    (Reason.TAMPER, 1): 44,
    (Reason.TAMPER, 0): 45,
    (Reason.SECURITY, Incident.AUTHENTICATION_FAILED): 46,
    (Reason.SECURITY, Incident.BAD_TAG): 49,
    (Reason.SECURITY, Incident.UNPROTECTED): 49,
    (Reason.SECURITY, Incident.REPLAY): 50,
}
COMMUNICATION: dict[Kind, int] = {(Reason.CONNECTION, LOCAL_ACCESS): 158}

_FIRST_IN_FIRST_OUT = 1
_NO_EVENT = 255


class _Row(NamedTuple):
    time: int
    code: int


def log_objects(events: EventLog, zone: tzinfo) -> Iterator[CosemObject]:
    for number, codes in ((0, STANDARD), (1, FRAUD), (5, COMMUNICATION)):
        yield from _Log(number, codes, events, zone).objects()


class _Log:
    def __init__(self, number: int, codes: dict[Kind, int], events: EventLog, zone: tzinfo) -> None:
        self._obis = Obis(0, 0, 99, 98, number)
        self._columns = CLOCK_COLUMN, Column(ClassId.DATA, Obis(0, 0, 96, 11, number))
        self._codes = codes
        self._events = events
        self._zone = zone

    def objects(self) -> list[CosemObject]:
        async def count() -> Data:
            return u32(len(await self._rows()))

        async def latest() -> Data:
            return u8(next((row.code for row in await self._rows(1)), _NO_EVENT))

        attributes = {
            2: Attribute(partial(self._buffer, ByEntry().to_selection()), select=self._buffer),
            3: constant(array(column.to_data() for column in self._columns)),
            4: constant(u32(0)),
            5: constant(enum(_FIRST_IN_FIRST_OUT)),
            6: constant(Column(0, Obis(0, 0, 0, 0, 0, 0), 0).to_data()),
            7: Attribute(count),
            8: constant(u32(DEPTH)),
        }
        code = CosemObject(ClassId.DATA, self._columns[1].obis, {2: Attribute(latest)})
        return [CosemObject(ClassId.PROFILE, self._obis, attributes), code]

    async def _rows(self, most: int = DEPTH) -> list[_Row]:
        found = await self._events.walk(Filter(backward=True, device_id=CONCENTRATOR, kinds=self._codes))
        return [_Row(event.time, self._codes[event.reason, event.status]) for event in islice(found, most)][::-1]

    async def _buffer(self, chosen: Selection) -> Data:
        """Some clients restrict a range by the sort object, even if that is none."""
        wanted, rows = selection.parse(chosen), await self._rows()
        if isinstance(wanted, ByEntry):
            rows = rows[max(wanted.first, 1) - 1 : wanted.last or None]
        elif wanted.key.class_id and wanted.key[:3] != CLOCK_COLUMN[:3]:
            raise TypeMismatch("only the clock can restrict the rows")
        else:
            start, end = moment_of(wanted.start, self._zone), moment_of(wanted.end, self._zone)
            rows = [row for row in rows if (start is None or start <= row.time) and (end is None or row.time <= end)]
        positions = wanted.positions(self._columns)
        cells = ((octets(DateTime.at(row.time, self._zone).encode()), u8(row.code)) for row in rows)
        return array(structure(*(row[position] for position in positions)) for row in cells)
