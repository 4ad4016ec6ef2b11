import contextlib

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from dcu.dlms import axdr
from dcu.dlms.cursor import Cursor, DecodeError
from dcu.dlms.data import NULL, Data, Type, array, boolean, enum, i8, i16, octets, printable, structure, u8, u16, u32
from tests.support import strategies


def compact(*items):
    return Data(Type.COMPACT_ARRAY, items)


ENCODINGS = {
    "00": NULL,
    "FF": Data(Type.DONT_CARE, None),
    "0301": boolean(True),
    "040A B240": Data(Type.BITS, "1011001001"),
    "05 FFFFFFFE": Data(Type.I32, -2),
    "06 00BC614E": u32(12345678),
    "0902 7E00": octets(b"\x7e\x00"),
    "098180" + "41" * 128: octets(b"A" * 128),
    "09820100" + "41" * 256: octets(b"A" * 256),
    "0A02 4869": Data(Type.STRING, "Hi"),
    "0C02 C582": Data(Type.UTF8, "ł"),
    "0D42": Data(Type.BCD, 0x42),
    "0FFF": i8(-1),
    "10FFE2": i16(-30),
    "11FF": u8(255),
    "12FFE2": u16(65506),
    "14 8000000000000000": Data(Type.I64, -(2**63)),
    "15 FFFFFFFFFFFFFFFF": Data(Type.U64, 2**64 - 1),
    "1621": enum(33),
    "17 3F800000": Data(Type.F32, 1.0),
    "18 C004000000000000": Data(Type.F64, -2.5),
    "19 07EA0101040C000000003C00": Data(Type.DATE_TIME, bytes.fromhex("07EA0101040C000000003C00")),
    "1A 07EA010104": Data(Type.DATE, bytes.fromhex("07EA010104")),
    "1B 0C1E0000": Data(Type.TIME, bytes.fromhex("0C1E0000")),
    "1CFF": Data(Type.DELTA_I8, -1),
    "1D0100": Data(Type.DELTA_I16, 256),
    "1EFFFFFFFF": Data(Type.DELTA_I32, -1),
    "1FFF": Data(Type.DELTA_U8, 255),
    "20FFFF": Data(Type.DELTA_U16, 65535),
    "2100000001": Data(Type.DELTA_U32, 1),
    "0100": array([]),
    "0202 0FFF 1621": structure(i8(-1), enum(33)),
    "13 12 06 000100020003": compact(u16(1), u16(2), u16(3)),
    "13 02020911 07 024142 01 0143 02": compact(structure(octets("AB"), u8(1)), structure(octets("C"), u8(2))),
    "13 01000211 04 01020304": compact(array([u8(1), u8(2)]), array([u8(3), u8(4)])),
}


def test_the_examples_cover_every_type():
    assert {data.type for data in ENCODINGS.values()} == set(Type)


@pytest.mark.parametrize(("text", "data"), ENCODINGS.items(), ids=lambda value: str(value)[:20])
def test_encoding(text, data):
    assert axdr.encode(data) == bytes.fromhex(text)
    assert axdr.decode(bytes.fromhex(text)) == data


@given(strategies.values | strategies.compact_arrays)
def test_round_trip_and_no_prefix_decodes(data):
    raw = axdr.encode(data)
    assert axdr.decode(raw) == data
    assert axdr.take(Cursor(raw + b"\x11")) == raw
    for end in range(min(len(raw), 60)):
        with pytest.raises(DecodeError):
            axdr.decode(raw[:end])


@given(st.data(), st.lists(strategies.simple_types, min_size=1, max_size=4))
def test_long_arrays_of_rows_with_strangers_among_them(data, types):
    rows = strategies.container(Type.STRUCTURE, st.tuples(*map(strategies.of_type, types)))
    profile = array(data.draw(st.lists(st.one_of(rows, rows, strategies.values), min_size=8, max_size=12)))
    raw = axdr.encode(profile)
    assert axdr.decode(raw) == profile
    with pytest.raises(DecodeError):
        axdr.decode(raw[:-1])


@given(st.binary(max_size=40) | strategies.damaged((strategies.values | strategies.compact_arrays).map(axdr.encode)))
@example(bytes.fromhex("0C01FF"))
def test_checking_and_decoding_agree_on_any_bytes(raw):
    ends = []
    for read in (lambda: axdr.decode_at(raw, 0)[1], lambda: len(axdr.take(Cursor(raw)))):
        ends.append(None)
        with contextlib.suppress(DecodeError):
            ends[-1] = read()
    assert ends[0] == ends[1]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("0101" * 5000 + "00", "nested"),
        ("13" + "0201" * 5000, "nested"),
        ("0184FFFFFFFF00", "missing"),
        ("0984FFFFFFFF00", "cut short"),
        ("0980", "malformed"),
        ("0985000000000100", "malformed"),
        ("01021101", "missing"),
        ("07", "unknown data type 7"),
        ("110100", "follow"),
        ("13 00 01 00", "without content"),
        ("13 01FFFF 01FFFF 0200 01 00", "without content"),
        ("13 01FFFF 01FFFF 11 02 0000", "cut short"),
        ("13 12 03 000100", "cut short"),
    ],
    ids=lambda value: value[:24],
)
def test_bad_encodings_are_refused_with_their_cause(text, cause):
    with pytest.raises(DecodeError, match=cause):
        axdr.decode(bytes.fromhex(text))


@pytest.mark.parametrize(
    "data",
    [u8(256), i8(-129), u8("1"), Data(Type.DATE, b"1"), Data(Type.BITS, "012"), compact(u8(1), u16(1)), compact(NULL)],
)
def test_values_that_do_not_fit_their_type_are_refused(data):
    with pytest.raises(ValueError, match=r"fit|bytes|only|one type|content"):
        axdr.encode(data)


def test_printable_text_has_no_control_characters_and_is_unambiguous():
    assert printable(b"A\x1b[2J\n\xff") == r"A\x1b[2J\x0a\xff"
    assert printable(b"\\x0a") != printable(b"\n")
