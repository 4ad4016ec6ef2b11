import contextlib
import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from dcu.cli import literals
from dcu.dlms import showing
from dcu.dlms.data import NULL, Data, Type, array, boolean, enum, i8, octets, structure, u16
from tests.support import strategies

NOON = octets(bytes.fromhex("07EA0301070C000000000000"))


@pytest.mark.parametrize(
    ("text", "like", "value"),
    [
        ("i8:-5", None, i8(-5)),
        ("U16:0x10", None, u16(16)),
        ("007", u16(1), u16(7)),
        ("2", enum(1), enum(2)),
        ("off", boolean(True), boolean(False)),
        ("null", None, NULL),
        ("text:a, {b}: c", None, octets("a, {b}: c")),
        ("hex:0a 0B", None, octets(b"\n\x0b")),
        ("axdr:120005", None, u16(5)),
        ("bits:0110", None, Data(Type.BITS, "0110")),
        ("time:2026-03-01T13:00+01:00", None, NOON),
        ("2026-03-01 12:00Z", NOON, NOON),
        (
            '{u16:1, [true, false], [], text:"a, b"}',
            None,
            structure(u16(1), array(map(boolean, [True, False])), array([]), octets("a, b")),
        ),
    ],
)
def test_values_as_people_type_them(text, like, value):
    assert literals.parse(text, like) == value


@pytest.mark.parametrize(
    "text", ["5", "u8:256", "u8:1.5", "hex:abc", "[u8:1", "[u8:1]]", "[u8:1}", "{,}", "[" * 999, "axdr:12", "time:soon"]
)
def test_what_is_no_value(text):
    with pytest.raises(ValueError, match=r"\w"):
        literals.parse(text)


@given(
    st.lists(st.sampled_from([*'[]{},": ', "u8:1", "true", "time:", "9999-12-31", "0001-01-01", "f32:1e99"])).map(
        "".join
    )
)
def test_any_text_gives_a_value_or_a_value_error(text):
    value = NULL
    with contextlib.suppress(ValueError):
        value = literals.parse(text)
    assert isinstance(value, Data)


@given(strategies.values | strategies.exactly(12).map(octets))
def test_any_value_can_be_shown_safely(value):
    assert showing.text(value).isprintable()
    assert json.loads(json.dumps(showing.plain(value), allow_nan=False)) == showing.plain(value)
