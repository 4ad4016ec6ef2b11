"""A meter's own clock, which is never quite right."""

from dataclasses import dataclass
from datetime import UTC, datetime, tzinfo

from dcu.dlms.data import Data, TypeMismatch, octets
from dcu.dlms.timestamp import DateTime, DeviationSign

_YEARS = range(2000, 2100)


@dataclass(slots=True)
class MeterClock:
    zone: tzinfo
    offset: int
    """Seconds ahead of true time."""
    sign: DeviationSign | None = DeviationSign.STANDARD

    def stamp(self, time: int) -> Data:
        return octets(DateTime.at(time, self.zone, self.sign).encode())

    def read(self, data: Data) -> int:
        """The moment that a client means."""
        return int(DateTime.decode(data.as_bytes()).unix(self.zone, self.sign))

    def read_setting(self, data: Data) -> int:
        """A time that the meter can keep."""
        if DateTime.decode(data.as_bytes()).year not in _YEARS:
            raise TypeMismatch("the year is out of range")
        return self.read(data)

    def wall(self, time: int) -> int:
        """The wall-clock reading, counted like Unix time."""
        return int(self.local(time).replace(tzinfo=UTC).timestamp())

    def local(self, time: int) -> datetime:
        return datetime.fromtimestamp(time, self.zone)
