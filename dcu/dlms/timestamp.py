"""The 12-byte COSEM date-time."""

import struct
from datetime import UTC, datetime, timedelta, tzinfo
from enum import IntEnum, IntFlag
from typing import NamedTuple

from dcu.dlms.data import TypeMismatch

_LAYOUT = struct.Struct(">HBBBBBBBhB")
_UNSPECIFIED = (0xFFFF, 0xFF, 0xFF, 0xFF, 0xFF, 0xFF, 0xFF, 0xFF, -0x8000, 0xFF)
_MAX_DEVIATION = 14 * 60
_EPOCH = datetime(1970, 1, 1)  # noqa: DTZ001


class ClockStatus(IntFlag):
    INVALID = 0x01
    DOUBTFUL = 0x02
    OTHER_BASE = 0x04
    INVALID_STATUS = 0x08
    DAYLIGHT_SAVING = 0x80


class DeviationSign(IntEnum):
    """How a deviation turns local time into UTC."""

    STANDARD = 1  # UTC = local + deviation, so UTC+1 is -60
    REVERSED = -1  # UTC = local - deviation, so UTC+1 is +60


def plain_unix(raw: bytes, sign: DeviationSign) -> int | None:
    """A short cut to `DateTime.unix`, for a possible time in whole seconds with a deviation. None for any other."""
    try:
        year, month, day, _, hour, minute, second, hundredths, deviation, _ = _LAYOUT.unpack(raw)
        moment = datetime(year, month, day, hour, minute, second, 0, UTC)
    except (struct.error, ValueError):
        return None
    if hundredths not in (0, 0xFF) or abs(deviation) > _MAX_DEVIATION:
        return None
    return int(moment.timestamp() + sign * deviation * 60)


class DateTime(NamedTuple):
    """A date-time as sent. None stands for "not specified"."""

    year: int | None = None
    month: int | None = None
    day: int | None = None
    weekday: int | None = None
    hour: int | None = None
    minute: int | None = None
    second: int | None = None
    hundredths: int | None = None
    deviation: int | None = None
    status: int | None = None

    @classmethod
    def decode(cls, raw: bytes) -> "DateTime":
        if len(raw) != _LAYOUT.size:
            raise TypeMismatch(f"a date-time has 12 bytes, not {len(raw)}")
        fields = zip(_LAYOUT.unpack(raw), _UNSPECIFIED, strict=True)
        return cls._make([None if value == blank else value for value, blank in fields])

    def encode(self) -> bytes:
        fields = zip(self, _UNSPECIFIED, strict=True)
        return _LAYOUT.pack(*(blank if value is None else value for value, blank in fields))

    @classmethod
    def at(cls, unix: float, zone: tzinfo = UTC, sign: DeviationSign | None = DeviationSign.STANDARD) -> "DateTime":
        """A moment in the local time of `zone`, to the second. Without a sign the deviation is left out."""
        local = datetime.fromtimestamp(unix, zone)
        offset = (local.utcoffset() or timedelta()) // timedelta(minutes=1)
        status = ClockStatus.DAYLIGHT_SAVING if local.dst() else 0
        deviation = None if sign is None else -sign * offset
        day = (local.year, local.month, local.day, local.isoweekday())
        return cls(*day, local.hour, local.minute, local.second, 0, deviation, int(status))

    def local(self) -> datetime:
        """The wall-clock reading, without a zone. Raises TypeMismatch for a pattern or an impossible date."""
        year, month, day, _, hour, minute, second, hundredths, *_ = self
        if year is None or month is None or day is None or hour is None or minute is None:
            raise TypeMismatch("the date-time leaves out fields, so it names no single moment")
        try:
            return datetime(year, month, day, hour, minute, second or 0, (hundredths or 0) * 10_000)  # noqa: DTZ001
        except ValueError as error:
            raise TypeMismatch(f"the date-time is impossible: {error}") from None

    def passes(self, zone: tzinfo) -> tuple[float, float]:
        """The first and the last moment at which a clock in `zone` shows this. They differ in the autumn hour."""
        first, second = (self.local().replace(tzinfo=zone, fold=fold).timestamp() for fold in (0, 1))
        return first, max(first, second)  # in the hour that spring skips, the clock has just not been put forward yet

    def unix(self, zone: tzinfo = UTC, sign: DeviationSign | None = DeviationSign.STANDARD) -> float:
        """The moment meant. `zone` counts only if there is no deviation, or no sign to read it with.

        A deviation includes daylight saving, so the status bit adds nothing to it. Without a deviation the bit tells
        apart the two passes through the autumn hour.
        """
        if self.deviation is None or sign is None:
            second_pass = self.status is not None and not self.status & ClockStatus.DAYLIGHT_SAVING
            return self.passes(zone)[second_pass]
        if abs(self.deviation) > _MAX_DEVIATION:
            raise TypeMismatch(f"a deviation of {self.deviation} minutes is impossible")
        return (self.local() - _EPOCH).total_seconds() + sign * self.deviation * 60
