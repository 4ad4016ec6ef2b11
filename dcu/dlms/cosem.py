"""COSEM objects as a server holds them: tables of attributes and methods."""

import inspect
from collections.abc import Awaitable, Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from enum import IntEnum

from dcu.dlms import axdr
from dcu.dlms.data import NULL, Data, TypeMismatch, octets
from dcu.dlms.obis import Obis
from dcu.dlms.services import Code, Item, Result, Selection, Service, code_name

Value = Data | bytes | None
"""What a handler returns: a value, a value that is encoded already, or nothing."""
Outcome = Value | Awaitable[Value]


class ClassId(IntEnum):
    DATA = 1
    REGISTER = 3
    EXTENDED_REGISTER = 4
    DEMAND_REGISTER = 5
    PROFILE = 7
    CLOCK = 8
    SCRIPT_TABLE = 9
    SPECIAL_DAYS = 11
    ASSOCIATION = 15
    SAP_ASSIGNMENT = 17
    IMAGE_TRANSFER = 18
    ACTIVITY_CALENDAR = 20
    SINGLE_ACTION_SCHEDULE = 22
    PUSH_SETUP = 40
    TCP_UDP_SETUP = 41
    SECURITY_SETUP = 64
    DISCONNECT_CONTROL = 70
    LIMITER = 71


# Attributes that every meter has, and that its public client can read or at least ask for.
DEVICE_NAME = Item(ClassId.DATA, Obis(0, 0, 42, 0, 0), 2)
CLOCK_TIME = Item(ClassId.CLOCK, Obis(0, 0, 1, 0, 0), 2)
CURRENT_ASSOCIATION = Obis(0, 0, 40, 0, 0)
HLS_REPLY = Item(ClassId.ASSOCIATION, CURRENT_ASSOCIATION, 1)


class AccessError(Exception):
    """An object refused to be read, written or called."""

    def __init__(self, code: int) -> None:
        super().__init__(code_name(code))
        self.code = code


@dataclass(frozen=True, slots=True)
class Attribute:
    read: Callable[[], Outcome]
    write: Callable[[Data], Outcome] | None = None
    select: Callable[[Selection], Outcome] | None = None


def constant(value: Data) -> Attribute:
    return Attribute(lambda: value)


@dataclass(frozen=True, slots=True)
class CosemObject:
    """Attribute 1, the logical name, needs no entry."""

    class_id: int
    obis: Obis
    attributes: Mapping[int, Attribute]
    methods: Mapping[int, Callable[[Data], Outcome]] = field(default_factory=dict)


class ObjectTable:
    """A logical device. A handler refuses by raising AccessError, or TypeMismatch for a wrong value."""

    def __init__(self, objects: Iterable[CosemObject]) -> None:
        self._objects = {(entry.class_id, entry.obis): entry for entry in objects}

    def __iter__(self) -> Iterator[CosemObject]:
        return iter(self._objects.values())

    def find(self, class_id: int, obis: Obis) -> CosemObject | None:
        return self._objects.get((class_id, obis))

    def answer(self, service: Service, item: Item) -> Result:
        """For tables whose handlers never wait."""
        try:
            outcome = self._call(service, item)
        except (AccessError, TypeMismatch) as error:
            return _failure(error)
        assert not inspect.isawaitable(outcome)
        return _success(outcome)

    async def answer_async(self, service: Service, item: Item) -> Result:
        try:
            outcome = self._call(service, item)
            return _success(await outcome if inspect.isawaitable(outcome) else outcome)
        except (AccessError, TypeMismatch) as error:
            return _failure(error)

    def _call(self, service: Service, item: Item) -> Outcome:
        target = self.find(item.class_id, item.obis)
        if target is None:
            raise AccessError(Code.OBJECT_UNDEFINED)
        argument = NULL if item.data is None else axdr.decode(item.data)
        if service is Service.ACTION:
            if item.index not in target.methods:
                raise AccessError(Code.OBJECT_UNDEFINED)
            return target.methods[item.index](argument)
        attribute = constant(octets(bytes(item.obis))) if item.index == 1 else target.attributes.get(item.index)
        if attribute is None:
            raise AccessError(Code.OBJECT_UNDEFINED)
        if service is Service.SET:
            if attribute.write is None or item.selection is not None:
                raise AccessError(Code.READ_WRITE_DENIED)
            return attribute.write(argument)
        if item.selection is None:
            return attribute.read()
        if attribute.select is None:
            raise TypeMismatch("the attribute has no selective access")
        return attribute.select(item.selection)


def _success(value: Value) -> Result:
    return Result(data=axdr.encode(value) if isinstance(value, Data) else value)


def _failure(error: AccessError | TypeMismatch) -> Result:
    return Result(error.code if isinstance(error, AccessError) else Code.TYPE_UNMATCHED)
