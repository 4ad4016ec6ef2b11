"""The bounds of a range, as a meter must be given them so that no row falls outside."""

from datetime import timedelta, timezone, tzinfo

from dcu.dlms.data import Data, octets
from dcu.dlms.selection import ByRange, Column
from dcu.dlms.services import Selection
from dcu.dlms.timestamp import DateTime
from dcu.meters.family import Family
from dcu.meters.reading import ClockReading

_HOUR = 3600
_EARLIEST, _LATEST = 0, 2**32


def by_range(first: int, last: int, key: Column, family: Family, reading: ClockReading | None) -> Selection:
    """Rounded outward, and in the meter's own local time, since some meters ignore the deviation.

    Meters differ on whether a row at a bound belongs to the range, so both bounds lie outside it.
    """
    zone, step = meter_zone(family, reading), family.profiles.range_step
    start, end = first - 1, last + 1
    if zone is not family.time.zone:
        start -= _HOUR  # all that is known is its offset today, and on other days that may have been an hour less
    # A local time in the autumn hour means two moments, and its rows can be told apart only when all come together.
    if _is_ambiguous(start, zone):
        start -= 2 * _HOUR
    if _is_ambiguous(end, zone):
        end += 2 * _HOUR
    start -= (start + _utc_offset(start, zone)) % step
    end += -(end + _utc_offset(end, zone)) % step
    return ByRange(_stamp(start, zone, family), _stamp(end, zone, family), key=key).to_selection()


def meter_zone(family: Family, reading: ClockReading | None) -> tzinfo:
    """The configured zone, unless the meter's clock shows another offset from UTC."""
    zone, sign = family.time.zone, family.time.sign
    if reading is None or sign is None or reading.stamp.deviation is None:
        return zone
    offset = -sign * reading.stamp.deviation * 60
    return zone if offset == _utc_offset(int(reading.meter_time), zone) else timezone(timedelta(seconds=offset))


def _clamped(time: int) -> int:
    return max(_EARLIEST, min(time, _LATEST))


def _utc_offset(time: int, zone: tzinfo) -> int:
    return -60 * (DateTime.at(_clamped(time), zone).deviation or 0)


def _is_ambiguous(time: int, zone: tzinfo) -> bool:
    first, second = DateTime.at(_clamped(time), zone).passes(zone)
    return first != second


def _stamp(time: int, zone: tzinfo, family: Family) -> Data:
    return octets(DateTime.at(_clamped(time), zone, family.time.sign).encode())
