from datetime import UTC, datetime, timedelta, timezone
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given
from hypothesis import strategies as st

from dcu.dlms.data import TypeMismatch
from dcu.dlms.timestamp import DateTime, DeviationSign, plain_unix
from tests.support.strategies import exactly

WARSAW = ZoneInfo("Europe/Warsaw")
STANDARD, REVERSED = DeviationSign


@pytest.mark.parametrize(
    ("text", "zone", "sign", "utc"),
    [
        ("07E8060F0614172D00FF8880", UTC, STANDARD, "2024-06-15 18:23:45"),
        ("07EA0101040C000000003C00", UTC, REVERSED, "2026-01-01 11:00:00"),
        ("07E6020102091114FF800000", timezone(timedelta(hours=2)), STANDARD, "2022-02-01 07:17:20"),
        ("07E50C0A05103900FF8000FF", WARSAW, STANDARD, "2021-12-10 15:57:00"),
        ("07E6081204151B3200FF8880", WARSAW, STANDARD, "2022-08-18 19:27:50"),
        ("07EA0A1907021E0000800080", WARSAW, STANDARD, "2026-10-25 00:30:00"),
        ("07EA0A1907021E0000800000", WARSAW, STANDARD, "2026-10-25 01:30:00"),
        ("07EA0101040C00000001A400", WARSAW, None, "2026-01-01 11:00:00"),
    ],
)
def test_the_moment_meant(text, zone, sign, utc):
    assert DateTime.decode(bytes.fromhex(text)).unix(zone, sign) == datetime.fromisoformat(utc + "Z").timestamp()


@given(exactly(12))
def test_any_twelve_bytes_survive(raw):
    assert DateTime.decode(raw).encode() == raw


@given(st.integers(0, 2**32 - 1) | st.integers(1792886400, 1792897200), st.sampled_from([STANDARD, REVERSED, None]))
def test_a_moment_survives_in_every_convention(unix, sign):
    assert DateTime.decode(DateTime.at(unix, WARSAW, sign).encode()).unix(WARSAW, sign) == unix


def test_status_ff_is_unknown_and_not_every_fault():
    assert DateTime.decode(bytes.fromhex("07E50C0A05103900FF8000FF")).status is None


@pytest.mark.parametrize(
    "text",
    [
        "FFFF03FE07020000008000FF",
        "07EA021E010000000000 0000",
        "07EA0101040C0000007FFF00",
        "000001010100000000800000",
        "07EA",
    ],
)
def test_no_moment_is_guessed(text):
    with pytest.raises(TypeMismatch):
        DateTime.decode(bytes.fromhex(text)).unix(WARSAW)


@given(st.integers(0, 2**32), st.sampled_from(DeviationSign), st.integers(0, 11), st.sampled_from([0, 1, 60, 128, 255]))
def test_the_short_cut_gives_the_same_moment_or_none(unix, sign, place, byte):
    raw = bytearray(DateTime.at(unix, WARSAW, sign).encode())
    assert plain_unix(raw, sign) == unix and plain_unix(raw[1:], sign) is None
    raw[place] = byte
    assert (found := plain_unix(raw, sign)) is None or found == DateTime.decode(raw).unix(WARSAW, sign)
