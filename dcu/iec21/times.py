"""Dates and times as readouts write them: the year first, and perhaps a digit for the season before all."""

import re
from datetime import UTC, datetime, timedelta, tzinfo

from dcu.dlms.obis import Obis
from dcu.iec21.readout import Readout

_TIME, _DATE = Obis(1, 0, 0, 9, 1), Obis(1, 0, 0, 9, 2)
_BOTH = (Obis(1, 0, 0, 9, 4), Obis(0, 0, 1, 0, 0), Obis(1, 0, 1, 0, 0))
_DAY_FORM = r"(?:20(?=\d\d[-/]))?(\d\d)[-/]?(\d\d)[-/]?(\d\d)"
_TIME_FORM = r"(\d\d):?(\d\d)(?::?(\d\d))?"
_STAMP = re.compile(rf"([012])??{_DAY_FORM}[ ,]?{_TIME_FORM}", re.ASCII)
_APART = re.compile(rf"\d??{_DAY_FORM} ([012])??{_TIME_FORM}", re.ASCII)
_SUMMER, _UNIVERSAL = "1", "2"
_DAY, _HOUR, _AROUND_MIDNIGHT = 86400, 3600, 120


def moment(text: str, zone: tzinfo, near: float) -> int | None:
    """Unix time, or None if the text names none. Without a season, the autumn hour is the pass nearer to `near`."""
    match = _STAMP.fullmatch(text)
    return _unix(match[1], match.groups()[1:], zone, near) if match else None


def clock(readout: Readout, zone: tzinfo, now: float) -> int | None:
    """What the meter's clock showed, if the readout says."""
    for obis in _BOTH:
        if obis in readout and (found := moment(readout[obis][0], zone, now)):
            return found
    if _DATE not in readout or _TIME not in readout:
        return None
    if not (match := _APART.fullmatch(f"{readout[_DATE][0]} {readout[_TIME][0]}")):
        return None
    found = _unix(match[4], match.group(1, 2, 3, 5, 6, 7), zone, now)
    if found is None:
        return None
    # Midnight may fall between the two lines, which puts the date out by a day.
    of_day = int(match[5]) * _HOUR + int(match[6]) * 60
    is_at_risk = min(of_day, _DAY - of_day) <= _AROUND_MIDNIGHT
    return next((found + step for step in (-_DAY, _DAY) if is_at_risk and abs(found + step - now) < _HOUR), found)


def _unix(season: str | None, fields: tuple[str | None, ...], zone: tzinfo, near: float) -> int | None:
    year, month, day, hour, minute, second = (int(field or 0) for field in fields)
    try:
        local = datetime(2000 + year, month, day, hour, minute, second, tzinfo=zone)
    except ValueError:
        return None
    if season is None:
        return int(min((local.replace(fold=fold).timestamp() for fold in (0, 1)), key=lambda one: abs(one - near)))
    # The digit outranks the calendar: many meters keep standard time all year.
    standard = (local.utcoffset() or timedelta()) - max(local.dst() or timedelta(), timedelta())
    offset = 0 if season == _UNIVERSAL else standard.total_seconds() + _HOUR * (season == _SUMMER)
    return int(local.replace(tzinfo=UTC).timestamp() - offset)
