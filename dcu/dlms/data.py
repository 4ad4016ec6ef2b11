"""COSEM values: a type and what it holds."""

from collections.abc import Iterable
from enum import IntEnum
from typing import Any, NamedTuple


class Type(IntEnum):
    """The A-XDR tags. The standard calls the integers integer, long, double-long and long64."""

    NULL = 0
    ARRAY = 1
    STRUCTURE = 2
    BOOLEAN = 3
    BITS = 4
    I32 = 5
    U32 = 6
    OCTETS = 9
    STRING = 10
    UTF8 = 12
    BCD = 13
    I8 = 15
    I16 = 16
    U8 = 17
    U16 = 18
    COMPACT_ARRAY = 19
    I64 = 20
    U64 = 21
    ENUM = 22
    F32 = 23
    F64 = 24
    DATE_TIME = 25
    DATE = 26
    TIME = 27
    DELTA_I8 = 28
    DELTA_I16 = 29
    DELTA_I32 = 30
    DELTA_U8 = 31
    DELTA_U16 = 32
    DELTA_U32 = 33
    DONT_CARE = 255


INTEGERS = frozenset({Type.I8, Type.I16, Type.I32, Type.I64, Type.U8, Type.U16, Type.U32, Type.U64})
NUMBERS = INTEGERS | {Type.F32, Type.F64}
ARRAYS = frozenset({Type.ARRAY, Type.COMPACT_ARRAY})
CONTAINERS = ARRAYS | {Type.STRUCTURE}

U32_MAX = 2**32 - 1
U64_MAX = 2**64 - 1


class TypeMismatch(ValueError):
    """A value is well encoded, but not what its place calls for."""


class Data(NamedTuple):
    """One value.

    Containers hold a tuple of Data; octet strings, dates and times hold bytes; bit strings hold text such as "0110".
    """

    type: Type
    value: Any

    def _expect(self, types: frozenset[Type] | set[Type], wanted: str) -> None:
        if self.type not in types:
            raise TypeMismatch(f"expected {wanted}, not {self.type.name.lower()}")

    def as_int(self, low: int | None = None, high: int | None = None) -> int:
        """The value of any integer type or enum, within the bounds given."""
        self._expect(INTEGERS | {Type.ENUM}, "an integer")
        if (low is not None and self.value < low) or (high is not None and self.value > high):
            raise TypeMismatch(f"{self.value} is out of range")
        return int(self.value)

    def as_bool(self) -> bool:
        self._expect({Type.BOOLEAN}, "a boolean")
        return bool(self.value)

    def as_bytes(self) -> bytes:
        """The bytes of an octet string, or of the types that meters use in its place."""
        if self.type is Type.STRING:
            return str(self.value).encode("latin-1")
        if self.type is Type.UTF8:
            return str(self.value).encode("utf-8", "surrogateescape")
        self._expect({Type.OCTETS, Type.DATE_TIME, Type.DATE, Type.TIME}, "an octet string")
        return bytes(self.value)

    def as_array(self) -> tuple["Data", ...]:
        self._expect(ARRAYS, "an array")
        return tuple(self.value)

    def as_fields(self, *counts: int) -> tuple["Data", ...]:
        """The fields of a structure that has one of the given numbers of them."""
        self._expect({Type.STRUCTURE}, "a structure")
        if counts and len(self.value) not in counts:
            raise TypeMismatch(f"expected {' or '.join(map(str, counts))} fields, not {len(self.value)}")
        return tuple(self.value)


NULL = Data(Type.NULL, None)


def array(items: Iterable[Data]) -> Data:
    return Data(Type.ARRAY, tuple(items))


def structure(*fields: Data) -> Data:
    return Data(Type.STRUCTURE, fields)


def boolean(value: bool) -> Data:
    return Data(Type.BOOLEAN, value)


def octets(value: bytes | str) -> Data:
    return Data(Type.OCTETS, value.encode() if isinstance(value, str) else bytes(value))


def enum(value: int) -> Data:
    return Data(Type.ENUM, value)


def i8(value: int) -> Data:
    return Data(Type.I8, value)


def i16(value: int) -> Data:
    return Data(Type.I16, value)


def i32(value: int) -> Data:
    return Data(Type.I32, value)


def u8(value: int) -> Data:
    return Data(Type.U8, value)


def u16(value: int) -> Data:
    return Data(Type.U16, value)


def u32(value: int) -> Data:
    return Data(Type.U32, value)


def u64(value: int) -> Data:
    return Data(Type.U64, value)


def printable(raw: bytes) -> str:
    """Bytes from a meter as text that is safe in a log or on a terminal. Different bytes give different text."""
    if raw.isascii() and (text := raw.decode()).isprintable() and "\\" not in text:
        return text
    return "".join(chr(byte) if 0x20 <= byte < 0x7F and byte != 0x5C else f"\\x{byte:02x}" for byte in raw)
