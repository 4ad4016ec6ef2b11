"""A-XDR raises only DecodeError, and makes few values of few bytes.

The fast row decoder, the plain one and the one that only skips agree. A value encodes to bytes that give it again, and
can be shown on a terminal and as JSON.
"""

import contextlib
import json
import math

from dcu.dlms import axdr, showing
from dcu.dlms.cursor import Cursor, DecodeError
from dcu.dlms.data import CONTAINERS
from tests.fuzz import inputs, samples


def seeds():
    return [*map(axdr.encode, samples.VALUES), *inputs.vectors("spodes")]


def _outcome(read, *arguments):
    with contextlib.suppress(DecodeError):
        return read(*arguments)
    return None


def _plainly(data):
    usual, axdr._LONG_ARRAY = axdr._LONG_ARRAY, math.inf
    try:
        return _outcome(axdr.decode_at, data, 0)
    finally:
        axdr._LONG_ARRAY = usual


def _count(value):
    return 1 + sum(map(_count, value.value)) if value.type in CONTAINERS else 1


def check(data):
    found = _outcome(axdr.decode_at, data, 0)
    assert repr(found) == repr(_plainly(data))  # as text, since a NaN does not equal itself
    assert _outcome(axdr.take, Cursor(data)) == (found and data[: found[1]])
    if mended := _outcome(axdr.salvage_array, data):
        assert axdr.salvage_array(mended) == mended
    if found:
        value, size = found
        assert _count(value) <= 4 * size
        assert repr(axdr.decode(axdr.encode(value))) == repr(value)
        assert showing.text(value).isprintable()
        json.dumps(showing.plain(value), allow_nan=False)
    return bool(found)
