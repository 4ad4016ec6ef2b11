"""The current association, class 15, and its list of objects and rights."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import NamedTuple

from dcu.dlms.acse import Context, Mechanism
from dcu.dlms.cosem import CURRENT_ASSOCIATION, AccessError, Attribute, ClassId, CosemObject, Outcome, constant
from dcu.dlms.data import NULL, Data, Type, array, enum, i8, octets, structure, u8, u16
from dcu.dlms.initiate import DLMS_VERSION, Terms
from dcu.dlms.obis import Obis
from dcu.dlms.services import Code
from dcu.dlms_server.clients import Client
from dcu.dlms_server.security_setups import SETUPS

_VERSIONS: dict[int, int] = {ClassId.PROFILE: 1, ClassId.ASSOCIATION: 1, ClassId.SECURITY_SETUP: 1}
_READ, _WRITE = 1, 2
_WITH_BITS = 3
"""From this version of class 15 on, rights are bits. Before, 4 to 6 were 1 to 3 with authentication."""
_ASSOCIATED = 2


class Entry(NamedTuple):
    class_id: int
    version: int
    obis: Obis
    attributes: list[tuple[int, int, Data]]
    """Each with its mode and its selectors."""
    methods: list[tuple[int, bool]]

    @classmethod
    def of(cls, target: CosemObject) -> "Entry":
        selectors = array([i8(1), i8(2)] if target.class_id == ClassId.PROFILE else [i8(1)])
        attributes = [
            (index, _READ | _WRITE * bool(one.write), selectors if one.select else NULL)
            for index, one in target.attributes.items()
        ]
        version, methods = _VERSIONS.get(target.class_id, 0), [(index, True) for index in target.methods]
        return cls(target.class_id, version, target.obis, [(1, _READ, NULL), *attributes], methods)

    def read_only(self) -> "Entry":
        attributes = [(index, mode & _READ, selectors) for index, mode, selectors in self.attributes]
        return self._replace(attributes=attributes, methods=[(index, False) for index, _ in self.methods])

    def to_data(self) -> Data:
        attributes = array(structure(i8(index), enum(mode), selectors) for index, mode, selectors in self.attributes)
        methods = array(structure(i8(index), enum(int(may))) for index, may in self.methods)
        return structure(u16(self.class_id), u8(self.version), octets(bytes(self.obis)), structure(attributes, methods))


def entries_in(object_list: Data) -> list[Entry]:
    """A meter's list, in the terms of our version of the class. Raises TypeMismatch."""
    listed = [entry.as_fields(4) for entry in object_list.as_array()]
    has_bits = any(
        kind.as_int() == ClassId.ASSOCIATION and version.as_int() >= _WITH_BITS for kind, version, *_ in listed
    )

    def number(index: Data) -> int:
        return (index.as_int(-128, 255) + 128) % 256 - 128

    def attribute(index: Data, mode: Data, selectors: Data) -> tuple[int, int, Data]:
        value = mode.as_int(0, 255)
        return number(index), (value if has_bits or value < 4 else value - 3) & (_READ | _WRITE), selectors

    def method(index: Data, mode: Data) -> tuple[int, bool]:
        value = mode.as_bool() if mode.type is Type.BOOLEAN else mode.as_int()
        return number(index), bool(value & 1 if has_bits else value)

    def entry(kind: Data, version: Data, name: Data, rights: Data) -> Entry:
        attributes, methods = (() if part.type is Type.NULL else part.as_array() for part in rights.as_fields(2))
        return Entry(
            kind.as_int(0, 0xFFFF),
            version.as_int(0, 255),
            Obis.from_bytes(name.as_bytes()),
            [attribute(*one.as_fields(3)) for one in attributes],
            [method(*one.as_fields(2)) for one in methods],
        )

    return [entry(*fields) for fields in listed]


def read_only(objects: Iterable[CosemObject]) -> list[CosemObject]:
    def stripped(target: CosemObject) -> CosemObject:
        attributes = {index: replace(one, write=None) for index, one in target.attributes.items()}
        return replace(target, attributes=attributes, methods={})

    return list(map(stripped, objects))


def association_object(
    client: Client, address: int, terms: Callable[[], Terms], object_list: Callable[[], Outcome]
) -> CosemObject:
    def name(kind: int, number: int) -> Data:
        return structure(u8(2), u8(16), u16(756), u8(5), u8(8), u8(kind), u8(number))

    def context_info() -> Data:
        conformance, max_pdu = terms()
        sizes = u16(client.offer.max_pdu), u16(max_pdu)
        return structure(Data(Type.BITS, f"{conformance:024b}"), *sizes, u8(DLMS_VERSION), i8(0), octets(b""))

    def reply_again(_: Data) -> None:
        raise AccessError(Code.READ_WRITE_DENIED)

    setup = SETUPS.get(client.role)
    attributes = {
        2: Attribute(object_list),
        3: constant(structure(i8(client), u16(address))),
        4: constant(name(1, Context.LOGICAL_NAME_CIPHERED if setup else Context.LOGICAL_NAME)),
        5: Attribute(context_info),
        6: constant(name(2, Mechanism.HLS_GMAC if setup else Mechanism.NONE)),
        8: constant(enum(_ASSOCIATED)),
        9: constant(octets(bytes(setup) if setup else bytes(6))),
    }
    return CosemObject(ClassId.ASSOCIATION, CURRENT_ASSOCIATION, attributes, {1: reply_again} if setup else {})
