"""The objects that each session has for itself."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from dcu.dlms.cosem import Attribute, ClassId, CosemObject, constant
from dcu.dlms.data import U32_MAX, Data, TypeMismatch, boolean, octets, printable, u8, u32
from dcu.objects import numbers
from dcu.objects.numbers import Group, Origin


class Peer(NamedTuple):
    address: str
    origin: Origin
    common_name: bytes = b""
    group: Group = Group.PLAIN
    protocol: str = "DCSAP"

    @property
    def may_change(self) -> bool:
        return self.group is not Group.READ_ONLY

    def __str__(self) -> str:
        name = printable(self.common_name).replace("\\x5c", "/")
        return f"{self.protocol} {name} at {self.address}" if name else f"{self.protocol} {self.address}"


@dataclass(slots=True)
class SessionSettings:
    peer: Peer
    cache: bool = True
    notifications: bool = False
    client: int = 1
    timeout: int = 600
    row_limit: int = 64


def _client_address(data: Data) -> int:
    if data.as_int() not in numbers.ROLES:
        raise TypeMismatch("no such client")
    return data.as_int()


def session_objects(settings: SessionSettings) -> list[CosemObject]:
    def setting(name: str, show: Callable[..., Data], parse: Callable[[Data], object]) -> Attribute:
        return Attribute(lambda: show(getattr(settings, name)), lambda data: setattr(settings, name, parse(data)))

    values = {
        numbers.SESSION_CACHE: setting("cache", boolean, Data.as_bool),
        numbers.SESSION_NOTIFICATIONS: setting("notifications", boolean, Data.as_bool),
        numbers.SESSION_ORIGIN: constant(u8(settings.peer.origin)),
        numbers.SESSION_COMMON_NAME: constant(octets(settings.peer.common_name)),
        numbers.SESSION_GROUP: constant(u8(settings.peer.group)),
        numbers.SESSION_CLIENT: setting("client", u8, _client_address),
        numbers.SESSION_TIMEOUT: setting("timeout", u32, lambda data: data.as_int(1, numbers.LONGEST_TIMEOUT)),
        numbers.SESSION_ROW_LIMIT: setting("row_limit", u32, lambda data: data.as_int(0, U32_MAX)),
    }
    return [CosemObject(ClassId.DATA, obis, {2: value}) for obis, value in values.items()]
