"""Date-times and selectors raise only TypeMismatch, or DecodeError where the A-XDR is broken.

A date-time encodes to the bytes that it came from, and the moment that it names is written as the same moment.
"""

import contextlib
import itertools
from datetime import UTC
from zoneinfo import ZoneInfo

from dcu.dlms import selection
from dcu.dlms.cursor import DecodeError
from dcu.dlms.data import TypeMismatch
from dcu.dlms.obis import Obis
from dcu.dlms.selection import CLOCK_COLUMN, ByRange, Column
from dcu.dlms.services import Selection
from dcu.dlms.timestamp import DateTime, DeviationSign
from tests.fuzz import samples

_ZONES = UTC, ZoneInfo("Europe/Warsaw"), ZoneInfo("America/St_Johns")
_LAYOUT = CLOCK_COLUMN, Column(3, Obis(1, 0, 1, 8, 0))
LONGEST = 256


def seeds():
    autumn = DateTime(2026, 10, 25, None, 2, 30, status=0).encode()
    return [samples.TIME, autumn, *(bytes([selector]) + raw for selector, raw in samples.SELECTIONS)]


def _time(raw):
    with contextlib.suppress(TypeMismatch):
        stamp = DateTime.decode(raw)
        assert stamp.encode() == raw
        for zone, sign in itertools.product(_ZONES, (*DeviationSign, None)):
            moment = stamp.unix(zone, sign)
            if 0 <= moment < 2**32 and sign:
                assert DateTime.at(int(moment), zone, sign).unix(zone, sign) == int(moment) or stamp.year < 1980


def check(data):
    _time(data[:12])
    try:
        wanted = selection.parse(Selection(sum(data[:1]), data[1:]))
        assert set(wanted.positions(_LAYOUT)) <= {0, 1}
        if isinstance(wanted, ByRange):
            assert repr(selection.parse(wanted.to_selection())) == repr(wanted)
            _time(wanted.start.as_bytes())
    except (TypeMismatch, DecodeError):
        return False
    return True
