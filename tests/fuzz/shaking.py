"""Changes to a request that leave it well encoded. Changed bytes seldom do, and so seldom reach an object's handler."""

from dataclasses import replace

from dcu.dlms import axdr
from dcu.dlms.data import CONTAINERS, NULL, Data, Type, array, boolean, enum, i8, octets, structure, u8, u16, u32, u64
from dcu.dlms.services import Selection, Service
from dcu.dlms.timestamp import DateTime
from tests.fuzz import samples

_URL, _TIME = octets("http://127.0.0.1/image"), octets(samples.TIME)
_SHAPES = [
    _URL,
    structure(_URL, octets("1.0")),
    structure(u16(1), _TIME, u32(60)),
    structure(u64(1), u32(1), u32(1), u8(255), i8(1), octets("data"), octets("comment")),
    array([structure(u32(1), octets("*"), octets("1.0"), structure(_URL, octets("2.0")))]),
    array([structure(enum(0), octets(bytes(16)))]),
    array([octets(bytes(6))]),
    *(axdr.decode(selection.parameters) for selection in samples.SELECTIONS),
    *samples.VALUES[2:],
]
_BITS = {Type.U8: 8, Type.ENUM: 8, Type.U16: 16, Type.U32: 32, Type.U64: 64, Type.I8: 7, Type.I32: 31, Type.I64: 63}
_TIMES = [DateTime(1, 1, 1, None, 0, 0, deviation=-840), DateTime(9999, 12, 31, None, 23, 59), DateTime()]
_TEXTS = [
    b"",
    b"\0",
    b"\xff\xfe",
    b"a\nb",
    b"[(*",
    b"%s{0}",
    bytes(16),
    b"a" * 300,
    *map(DateTime.encode, _TIMES),
]
_ODD = [NULL, boolean(True), boolean(False), array([]), Data(Type.F64, float("nan")), Data(Type.BITS, "01" * 128)]


def _number(dice):
    kind, bits = dice.choice(list(_BITS.items()))
    lowest = -(2**bits) if bits % 8 else 0
    return Data(kind, dice.choice([0, 1, 2, 3, 60, 2**bits - 1, lowest, dice.randrange(2**bits)]))


def _shaken(value, dice):
    if value.type in CONTAINERS and value.value and dice.random() < 0.85:
        items, at = list(value.value), dice.randrange(len(value.value))
        items[at : at + 1] = dice.choices([[_shaken(items[at], dice)], [], [items[at]] * 2], [8, 1, 1])[0]
        return Data(Type.STRUCTURE if value.type is Type.STRUCTURE else Type.ARRAY, tuple(items))
    text = Data(Type.OCTETS, dice.choice(_TEXTS))
    alike = text if isinstance(value.value, bytes) else _number(dice)
    return dice.choice([alike, alike, alike, text, dice.choice(_ODD), dice.choice(_SHAPES), dice.choice(_SHAPES)])


def shaken(request, dice):
    def again(raw):
        return axdr.encode(_shaken(axdr.decode(raw or b"\0"), dice))

    first, *rest = request.items
    if request.service is Service.GET:
        selector, parameters = first.selection or (dice.choice([1, 2]), None)
        first = replace(first, selection=Selection(selector, again(parameters)))
    else:
        first = replace(first, data=again(first.data))
    rest += [request.items[0]] * (dice.random() < 0.05)
    return replace(request, items=(first, *rest), with_list=bool(rest))
