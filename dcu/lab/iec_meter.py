"""A simulated meter that gives an IEC 62056-21 readout, as ERP Sever's specification TS-NN-153 lists it."""

from collections.abc import Iterator
from datetime import datetime, tzinfo

from dcu.clock import Clock
from dcu.dlms import axdr
from dcu.dlms.obis import Obis
from dcu.lab.household import SLOT, Household
from dcu.lab.instrument import Instrument, Quantity
from dcu.lab.meter import SimulatedMeter
from dcu.lab.models.base import registers
from dcu.lab.models.energa import Energa
from dcu.lab.profile import Habits, Profile

_BILLING_PERIODS = 15
_NIGHT, _DAY = 2, 1  # of the instrument's calendar
_DIRECTIONS = Quantity.ACTIVE_IMPORT, Quantity.ACTIVE_EXPORT


def _kilo(amount: int, digits: int, unit: str) -> str:
    return f"{amount // 1000:0{digits}d}.{amount % 1000:03d}*k{unit}"


class ReadoutMeter(SimulatedMeter):
    """It measures like the others. Its DLMS side is connected to nothing."""

    def __init__(self, number: int, seed: int, zone: tzinfo, clock: Clock, installed: int) -> None:
        self.serial_number = f"11070126{number:08d}"
        super().__init__(f"LAB{self.serial_number}", Energa, Household(f"{seed}/iec/{number}", zone), clock, installed)
        self.zone = self._instrument.clock.zone = zone
        self._billing = Profile(
            Obis(0, 0, 98, 1, 0), registers("1.8.0", "2.8.0"), 0, 99, self._instrument.clock, Habits()
        )
        self._instrument.billing = self._billing
        self.fatal_error = 0
        self._installed = installed
        self._outages = self._cover_openings = 0
        self._cover_opened_at: int | None = None
        self._peaks: dict[Quantity, tuple[int, int | None]] = {}
        self._peaks_since = self._next_slot = 0

    def set_power(self, time: int, on: bool) -> None:
        self._outages += self.powered and not on
        super().set_power(time, on)

    def set_cover(self, time: int, is_open: bool) -> None:
        super().set_cover(time, is_open)
        if is_open and self.powered:
            self._cover_openings, self._cover_opened_at = self._cover_openings + 1, self._instrument.meter_time

    def raise_cover_alarm(self) -> None:
        """It never speaks unasked."""

    def data_block(self) -> bytes:
        return "".join(f"{line}\r\n" for line in (*self._lines(self.instrument), "!")).encode()

    def _stamp(self, time: int | None, form: str = "%y%m%d%H%M") -> str:
        """The first digit says whether it is summer time."""
        if time is None:
            return "0" * 11
        local = datetime.fromtimestamp(time, self.zone)
        return f"{bool(local.dst()):d}{local:{form}}"

    def _lines(self, instrument: Instrument) -> Iterator[str]:
        def absolute(tariff: int) -> str:
            return _kilo(sum(instrument.watt_hours(direction, tariff) for direction in _DIRECTIONS), 6, "Wh")

        yield f"F.F.0({self.fatal_error:08X})"
        yield from (f"C.1.0({self.serial_number})", f"0.0.1({self.serial_number})", f"0.0.0({self.serial_number[-8:]})")
        yield from ("0.2.0(V1.07)", "0.2.1(TSNN153A)", "C.1.4(5C1E)", "C.1.6(A93B)")
        yield f"0.9.1({self._stamp(instrument.meter_time, '%H%M%S')})"
        yield f"0.9.2({self._stamp(instrument.meter_time, '%y%m%d')})"
        yield from (f"15.8.0({absolute(0)})", f"15.8.1({absolute(_NIGHT)})", f"15.8.2({absolute(_DAY)})")
        self._follow_peaks(instrument)
        for direction in _DIRECTIONS:
            watts, time = self._peaks[direction]
            yield f"{direction}.8.0({_kilo(instrument.watt_hours(direction), 6, 'Wh')})"
            yield f"{direction}.6.0({_kilo(watts, 2, 'W')})({self._stamp(time)})"
        yield f"32.7.0({instrument.decivolts / 10:05.1f}*V)"
        yield f"31.7.0({abs(instrument.watts) * 10 / instrument.decivolts:06.2f}*A)"
        yield f"C.7.0({self._outages:04d})"
        yield f"C.51.1({self._cover_openings:04d})C.51.2({self._stamp(self._cover_opened_at)})"
        yield from ("C.51.3(0000)C.51.4()", "C.2.0(0000)C.2.1()")
        yield from self._billing_lines()

    def _billing_lines(self) -> Iterator[str]:
        """The latest first."""
        yield f"0.1.0({len(self._billing.rows):02d})"
        for number, row in list(enumerate(self._billing.rows, 1))[::-1][:_BILLING_PERIODS]:
            yield f"0.1.2*{number:02d}({self._stamp(row.time)})"
            for direction, cell in zip(_DIRECTIONS, axdr.decode(row.encoded).value[1:], strict=True):
                yield f"{direction}.8.0*{number:02d}({_kilo(cell.value, 6, 'Wh')})"

    def _follow_peaks(self, instrument: Instrument) -> None:
        """The greatest quarter of an hour since the month began."""
        month = datetime.fromtimestamp(instrument.time, self.zone).replace(day=1, hour=0, minute=0, second=0)
        if (since := max(int(month.timestamp()), self._installed)) != self._peaks_since:
            self._peaks_since, self._next_slot = since, -(-since // SLOT)
            self._peaks = dict.fromkeys(_DIRECTIONS, (0, None))
        while self._next_slot < instrument.time // SLOT:
            watts, self._next_slot = self.drawn_at(self._next_slot), self._next_slot + 1
            if abs(watts) > self._peaks[direction := _DIRECTIONS[watts < 0]][0]:
                self._peaks[direction] = abs(watts), self._next_slot * SLOT
