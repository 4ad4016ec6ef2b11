"""The error register, and the two sets of alarm register, filter and descriptor."""

from collections.abc import Iterator
from functools import partial

from dcu.dlms.cosem import Attribute, ClassId, CosemObject
from dcu.dlms.data import U32_MAX, Data, u32
from dcu.dlms.obis import Obis
from dcu.dlms_server.logs import COMMUNICATION, FRAUD, Kind
from dcu.events.log import EventLog
from dcu.events.reasons import Reason
from dcu.events.setting import Setting
from dcu.objects.common import require_stored
from dcu.objects.concentrator import Troubles, raised_flags
from dcu.objects.numbers import CONCENTRATOR, StatusFlag
from dcu.store.database import Database
from dcu.store.events import Filter

_CLOCK_INVALID, _MEMORY_ERROR, _FRAUD = 0x1, 0x400, 0x2000
_POWER_DOWN, _POWER_UP, _LOCAL_ACCESS = 0x1, 0x2, 0x40000

_ERRORS = {_CLOCK_INVALID: StatusFlag.TIME_NOT_VALID, _MEMORY_ERROR: StatusFlag.STORAGE}
_STATES = _ERRORS | {_FRAUD: StatusFlag.COVER_OPEN}, {_POWER_DOWN: StatusFlag.POWER_FAILING}
_CAUSES: tuple[dict[int, list[Kind]], ...] = (
    {
        _CLOCK_INVALID: [(Reason.TIME_VALIDATION, 0)],
        _MEMORY_ERROR: [(Reason.STORAGE, -1)],
        _FRAUD: [kind for kind in FRAUD if kind != (Reason.TAMPER, 0)],
    },
    {
        _POWER_DOWN: [(Reason.POWER_FAIL, 1)],
        _POWER_UP: [(Reason.POWER_FAIL, 0), (Reason.START, 0)],
        _LOCAL_ACCESS: list(COMMUNICATION),
    },
)
_WITHOUT_END = _FRAUD, _LOCAL_ACCESS
"""These say that something has happened, so the register has them until the descriptor is cleared."""


def error_register(troubles: Troubles) -> CosemObject:
    return CosemObject(ClassId.DATA, Obis(0, 0, 97, 97, 0), {2: Attribute(lambda: u32(_raised(_ERRORS, troubles)))})


def _raised(states: dict[int, StatusFlag], troubles: Troubles) -> int:
    flags = raised_flags(troubles)
    return sum(bit for bit, flag in states.items() if flag in flags)


class Alarms:
    """One set. A descriptor's bit is set if the event list has a cause for it since it was last cleared."""

    def __init__(self, number: int, troubles: Troubles, database: Database, events: EventLog) -> None:
        self._number = number
        self._troubles = troubles
        self._events = events
        name = f"alarm filter {number + 1}"
        self._filter = Setting(database, events, name, U32_MAX, tell=lambda old, new: f"{name}: {old:#x} -> {new:#x}")
        self._cleared: Setting[dict[str, int]] = Setting(database, events, f"alarms {number + 1} cleared", {})
        """For each bit, the sequence number of the latest event then."""

    def objects(self, who: str) -> Iterator[CosemObject]:
        async def set_filter(value: Data) -> None:
            require_stored(await self._filter.change(value.as_int(0, U32_MAX), who))

        attributes = {
            0: Attribute(self._register),
            10: Attribute(lambda: u32(self._filter.value), set_filter),
            20: Attribute(self._descriptor, partial(self._clear, who)),
        }
        for first, attribute in attributes.items():
            yield CosemObject(ClassId.DATA, Obis(0, 0, 97, 98, first + self._number), {2: attribute})

    async def _latched(self) -> int:
        bits = 0
        for bit, kinds in _CAUSES[self._number].items():
            since = Filter(self._cleared.value.get(str(bit), 0) + 1, device_id=CONCENTRATOR, kinds=kinds)
            bits |= bit * bool(await self._events.page(since, 1))
        return bits

    async def _register(self) -> Data:
        bits = _raised(_STATES[self._number], self._troubles) | await self._latched() & _WITHOUT_END[self._number]
        return u32(bits & self._filter.value)

    async def _descriptor(self) -> Data:
        return u32(await self._latched() & self._filter.value)

    async def _clear(self, who: str, value: Data) -> None:
        kept = value.as_int(0, U32_MAX)
        seq = next((event.seq for event in await self._events.page(Filter(backward=True), 1)), 0)
        cleared = {str(bit): seq for bit in _CAUSES[self._number] if not bit & kept}
        told = f"alarm descriptor {self._number + 1} cleared, but for {kept:#x}"
        require_stored(await self._cleared.update(lambda before: before | cleared, who, lambda _old, _new: told))
