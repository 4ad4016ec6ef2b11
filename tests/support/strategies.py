"""Hypothesis strategies for DLMS values and APDUs."""

from hypothesis import strategies as st

from dcu.dlms import axdr
from dcu.dlms.data import Data, Type
from dcu.dlms.obis import Obis
from dcu.dlms.services import Item, Request, Response, Result, Selection, Service


def unsigned(bits):
    return st.integers(0, 2**bits - 1)


def signed(bits):
    return st.integers(-(2 ** (bits - 1)), 2 ** (bits - 1) - 1)


def exactly(size):
    return st.binary(min_size=size, max_size=size)


CONTENTS = {
    Type.BOOLEAN: st.booleans(),
    Type.BITS: st.text("01", max_size=140),
    Type.OCTETS: st.binary(max_size=140),
    Type.STRING: st.text(st.characters(max_codepoint=255), max_size=20),
    Type.UTF8: st.text(max_size=20),
    Type.BCD: unsigned(8),
    Type.ENUM: unsigned(8),
    Type.F32: st.floats(width=32, allow_nan=False),
    Type.F64: st.floats(allow_nan=False),
    Type.DATE_TIME: exactly(12),
    Type.DATE: exactly(5),
    Type.TIME: exactly(4),
    **{Type[f"{delta}I{bits}"]: signed(bits) for bits in (8, 16, 32) for delta in ("", "DELTA_")},
    **{Type[f"{delta}U{bits}"]: unsigned(bits) for bits in (8, 16, 32) for delta in ("", "DELTA_")},
    Type.I64: signed(64),
    Type.U64: unsigned(64),
}


def of_type(kind):
    return CONTENTS[kind].map(lambda value: Data(kind, value))


def container(kind, items):
    return items.map(lambda parts: Data(kind, tuple(parts)))


simple_types = st.sampled_from(sorted(CONTENTS))
# A strategy for strategies, each of whose values all have one shape.
shapes = st.recursive(
    simple_types.map(of_type),
    lambda inner: st.one_of(
        st.lists(inner, min_size=1, max_size=4).map(lambda fields: container(Type.STRUCTURE, st.tuples(*fields))),
        st.builds(
            lambda one, n: container(Type.ARRAY, st.lists(one, min_size=n, max_size=n)), inner, st.integers(1, 3)
        ),
    ),
    max_leaves=5,
)
compact_arrays = shapes.flatmap(lambda shape: container(Type.COMPACT_ARRAY, st.lists(shape, max_size=4)))
values = st.recursive(
    simple_types.flatmap(of_type) | st.sampled_from([Data(Type.NULL, None), Data(Type.DONT_CARE, None)]),
    lambda inner: st.sampled_from([Type.ARRAY, Type.STRUCTURE]).flatmap(
        lambda kind: container(kind, st.lists(inner, max_size=4))
    ),
    max_leaves=8,
)
encoded_values = values.map(axdr.encode)
obis_codes = exactly(6).map(Obis.from_bytes)
error_codes = st.sampled_from([1, 2, 3, 4, 9, 11, 12, 13, 250])


@st.composite
def requests(draw, data=encoded_values):
    service, with_list = draw(st.sampled_from(Service)), draw(st.booleans())
    selections = (
        st.none() if service is Service.ACTION else st.none() | st.builds(Selection, unsigned(8), encoded_values)
    )
    if service is Service.GET:
        data = st.none()
    elif service is Service.ACTION and not with_list:
        data |= st.none()
    items = st.builds(Item, unsigned(16), obis_codes, signed(8), selections, data)
    count = draw(st.integers(1, 3)) if with_list else 1
    return Request(service, draw(unsigned(8)), draw(st.tuples(*[items] * count)), with_list)


def responses_to(request, data=encoded_values):
    failure, success = st.builds(Result, error_codes), st.builds(Result, st.just(0), data)
    results = {
        Service.GET: failure | success,
        Service.SET: failure | st.just(Result()),
        Service.ACTION: failure | success | st.just(Result()) | st.builds(Result, st.just(0), st.none(), error_codes),
    }[request.service]
    return st.tuples(*[results] * len(request.items)).map(
        lambda parts: Response(request.service, request.invoke, parts, request.with_list)
    )


@st.composite
def damaged(draw, originals):
    """One of the originals with a byte changed, removed or added, or cut short."""
    raw = draw(originals)
    place = draw(st.integers(0, len(raw)))
    return raw[:place] + draw(st.binary(max_size=1)) + raw[place + draw(st.sampled_from([0, 1, len(raw)])) :]
