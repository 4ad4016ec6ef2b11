"""One meter's tariff calendar, read and written in its management association."""

from collections.abc import Iterable
from dataclasses import replace

from dcu.config.calendar import Part
from dcu.dlms import axdr
from dcu.dlms.cosem import ClassId
from dcu.dlms.data import CONTAINERS, NUMBERS, Data, Type, TypeMismatch, i8, octets
from dcu.dlms.errors import Refusal
from dcu.dlms.obis import Obis
from dcu.dlms.services import Code, Item, Request, Result, Service, code_name
from dcu.dlms.timestamp import DateTime
from dcu.meters.broadcast_rules import TariffRules
from dcu.meters.family import Family
from dcu.meters.gate import Priority
from dcu.meters.meter import Meter, NotNow
from dcu.security.credentials import Role

ACTIVATE, ACTIVATION_TIME, ENTRIES = 1, 10, 2

_PASSIVE_TO_ACTIVE = 4


class Balk(Exception):
    """The meter does not take the calendar, and asking again would not help."""


def attribute(rules: TariffRules, index: int, value: Data | None = None) -> Item:
    assert rules.calendar
    return Item(ClassId.ACTIVITY_CALENDAR, rules.calendar, index, data=value and axdr.encode(value))


def place(rules: TariffRules, part: Part, value: Data | None = None, *, active: bool = False) -> Item:
    if part is not Part.SPECIAL_DAYS:
        return attribute(rules, part - _PASSIVE_TO_ACTIVE * active, value)
    table: Obis | None = rules.special_days if active else rules.passive_special_days
    assert table
    return Item(ClassId.SPECIAL_DAYS, table, ENTRIES, data=value and axdr.encode(value))


def activating(family: Family, time: int | None, *, never: bool = False) -> Request:
    """At once, unless there is a time."""
    rules = family.broadcast.tariffs
    if time is None and not never:
        return Request(Service.ACTION, 0, (attribute(rules, ACTIVATE, i8(0)),))
    stamp = DateTime() if time is None else DateTime.at(time, family.time.zone, family.time.sign)
    return Request(Service.SET, 0, (attribute(rules, ACTIVATION_TIME, octets(stamp.encode())),))


def is_never(stamp: bytes) -> bool:
    return stamp[:4] == b"\xff" * 4


def misfit(rules: TariffRules, parts: dict[Part, Data]) -> str:
    """Why the family's meters cannot hold this calendar."""
    special_days = len(parts[Part.SPECIAL_DAYS].value) if Part.SPECIAL_DAYS in parts else 0
    room = rules.max_special_days if rules.special_days else 0
    if not rules.calendar:
        return "its family names no tariff calendar"
    if Part.NAME in parts and len(parts[Part.NAME].as_bytes()) > rules.max_name:
        return f"its family allows a name of {rules.max_name} characters"
    return f"its family has room for {room} special days, not {special_days}" if special_days > room else ""


def _meaning(value: Data) -> object:
    """Meters give back other types than they were given, and tables in an order of their own."""
    if value.type in CONTAINERS:
        members = [_meaning(member) for member in value.value]
        return members if value.type is Type.STRUCTURE else sorted(members, key=repr)
    if value.type in NUMBERS | {Type.ENUM, Type.NULL}:
        return value.value
    try:
        return value.as_bytes()
    except TypeMismatch:
        return value


class MeterCalendar:
    """Its methods raise Balk, and what Meter.request raises."""

    def __init__(self, meter: Meter, parts: dict[Part, Data]) -> None:
        self._meter = meter
        self._rules = rules = meter.family.broadcast.tariffs
        self.passive = {
            p: value for p, value in parts.items() if p is not Part.SPECIAL_DAYS or rules.passive_special_days
        }
        self._special_days = parts.get(Part.SPECIAL_DAYS) if rules.special_days else None

    async def differing(self, parts: Iterable[Part], *, active: bool = False) -> list[Part]:
        wanted = {part: place(self._rules, part, active=active) for part in parts}
        found = zip(wanted, await self._read(*wanted.values()), strict=True)
        return [part for part, value in found if _meaning(value) != _meaning(self.passive[part])]

    async def is_active(self) -> bool:
        """The name comes first and alone, since it mostly settles the matter."""
        name, rest = ([part for part in self.passive if (part is Part.NAME) == first] for first in (True, False))
        return not (await self.differing(name, active=True) or await self.differing(rest, active=True))

    async def write(self, parts: list[Part]) -> None:
        for part in parts:
            await self._command(Service.SET, place(self._rules, part, self.passive[part]), f"the {part}")
        if wrong := await self.differing(parts):
            raise Balk(f"it does not keep the {wrong[0]} as written")

    async def write_special_days(self) -> None:
        """Where they have no passive copy. They name the days of the calendar in force, so that must come first."""
        if self._special_days is None or Part.SPECIAL_DAYS in self.passive:
            return
        table, wanted = place(self._rules, Part.SPECIAL_DAYS, active=True), _meaning(self._special_days)
        if _meaning(*await self._read(table)) != wanted:
            await self._command(Service.SET, replace(table, data=axdr.encode(self._special_days)), "the special days")
            if _meaning(*await self._read(table)) != wanted:
                raise Balk("it does not keep the special days as written")

    async def disarm(self) -> None:
        """An activation time that is to come would activate whatever has been written by then."""
        [value] = await self._read(attribute(self._rules, ACTIVATION_TIME))
        if isinstance(value.value, bytes) and not is_never(value.value):
            [item] = activating(self._meter.family, None, never=True).items
            await self._command(Service.SET, item, "to clear its activation time")

    async def activate(self, time: int | None = None) -> None:
        request = activating(self._meter.family, time)
        await self._ask(request.service, request.items, "the activation")

    async def _read(self, *items: Item) -> list[Data]:
        results = await self._ask(Service.GET, items, "to show its calendar") if items else ()
        return [axdr.decode(result.data or b"\0") for result in results]

    async def _command(self, service: Service, item: Item, what: str) -> None:
        await self._ask(service, (item,), what)

    async def _ask(self, service: Service, items: tuple[Item, ...], what: str) -> tuple[Result, ...]:
        request = Request(service, 0, items, with_list=len(items) > 1)
        answer = await self._meter.request(request, Role.MANAGEMENT, Priority.COLLECTION_HIGH, patient=False)
        if isinstance(answer, Refusal):
            raise Balk(f"it refuses {what}: {answer}")
        for result in answer.results:
            if result.code == Code.TEMPORARY_FAILURE:
                raise NotNow
            if result.code != Code.SUCCESS:
                raise Balk(f"it refuses {what}: {code_name(result.code)}")
        return answer.results
