"""The measuring part of a simulated meter.

It does nothing until it is looked at, and then catches up. What it shows depends only on its seed and on what was
done to it when, never on how often it was read.
"""

import bisect
import contextlib
import math
from collections import Counter
from collections.abc import Callable
from enum import IntEnum, IntFlag

from dcu.dlms.cosem import AccessError
from dcu.dlms.data import Data, enum
from dcu.dlms.selection import Column
from dcu.lab.household import SLOT, Load, chance
from dcu.lab.meter_clock import MeterClock
from dcu.lab.profile import Profile
from dcu.lab.supply import Limiter, Relay, RelayEvent, RelayState
from dcu.lab.tariffs import Calendar

_POWER_FACTOR_TANGENT = 0.25


class Quantity(IntEnum):
    """By the third number of their OBIS codes."""

    ACTIVE_IMPORT = 1
    ACTIVE_EXPORT = 2
    REACTIVE_IMPORT = 3
    REACTIVE_EXPORT = 4


class StandardEvent(IntEnum):
    POWER_DOWN = 1
    POWER_UP = 2
    CLOCK_SET_FROM = 4
    CLOCK_SET_TO = 5
    CALENDAR_ACTIVATED = 9
    PROFILE_CLEARED = 254


class RowStatus(IntFlag):
    DAYLIGHT_SAVING = 0x08
    CLOCK_ADJUSTED = 0x20
    POWER_DOWN = 0x80


class Instrument:
    def __init__(self, load: Load, clock: MeterClock, installed: int, seed: int) -> None:
        self.clock = clock
        self.time = installed
        """The true time that it has caught up to."""
        self.powered = True
        self.relay = Relay(self._on_switch)
        self.limiter: Limiter | None = None
        self.calendar = Calendar(clock, lambda: self.log(self.standard_log, StandardEvent.CALENDAR_ACTIVATED))
        self.profiles: list[Profile] = []
        self.standard_log: Profile | None = None
        self.relay_log: Profile | None = None
        self.read_column: Callable[[Column], Data]
        """Set by whoever gives the instrument its objects."""
        self.row_status = RowStatus(0)
        self._load = load
        self._seed = seed
        self._flags: dict[Profile, RowStatus] = {}
        self._supply_changes: list[int] = []
        past = int(2e6 + 2e7 * chance(seed, 0)) * 3600
        self._joules = Counter({(Quantity.ACTIVE_IMPORT, 1): past, (Quantity.ACTIVE_IMPORT, 2): past // 3})
        self._joules[Quantity.REACTIVE_IMPORT, 1] = past // 4

    @property
    def meter_time(self) -> int:
        return self.time + self.clock.offset

    @property
    def watts(self) -> int:
        return 0 if len(self._supply_changes) % 2 else self._load.watts(self.time // SLOT)

    @property
    def decivolts(self) -> int:
        return round(2280 + 80 * chance(self._seed, self.time // 60) - min(abs(self.watts), 6000) / 100)

    @property
    def tariff(self) -> int:
        """It changes on the quarter hour only."""
        return self.calendar.tariff(self.meter_time - self.meter_time % SLOT)

    def watt_hours(self, quantity: Quantity, tariff: int = 0) -> int:
        """Tariff 0 is the total."""
        counted = (joules for (kind, rate), joules in self._joules.items() if kind is quantity and tariff in (0, rate))
        return sum(joules // 3600 for joules in counted)

    def drawn_at(self, slot: int) -> int:
        """The power that went through the meter as that quarter hour began."""
        self.advance(slot * SLOT)
        return 0 if bisect.bisect_left(self._supply_changes, slot * SLOT) % 2 else self._load.watts(slot)

    def advance(self, until: int) -> None:
        if not self.powered:
            self.time = max(self.time, until)
        self._activate_calendar_if_due()
        while self.time < until:
            self._step(until)

    def set_power(self, on: bool) -> None:
        if on != self.powered:
            self.powered = on
            self._note_supply()
            self._flag(RowStatus.POWER_DOWN)
            self.log(self.standard_log, StandardEvent.POWER_UP if on else StandardEvent.POWER_DOWN)

    def set_clock(self, time: int) -> None:
        self.log(self.standard_log, StandardEvent.CLOCK_SET_FROM)
        self.clock.offset = time - self.time
        self.log(self.standard_log, StandardEvent.CLOCK_SET_TO)
        self._flag(RowStatus.CLOCK_ADJUSTED)

    def log(self, log: Profile | None, code: int) -> None:
        if log is not None:
            log.add(self.meter_time, enum(code))

    def _step(self, until: int) -> None:
        """Goes on to the next moment at which anything may change."""
        now, watts = self.meter_time, self.watts
        grid = math.gcd(SLOT, *(profile.period for profile in self.profiles))
        seconds = min(until - self.time, SLOT - self.time % SLOT, grid - now % grid)
        limiter = self.limiter if self.relay.can_trip else None
        for moment in (self.calendar.due, self.limiter and self.limiter.next_change(now, watts if limiter else 0)):
            if moment:
                seconds = min(seconds, max(moment - now, 1))
        tariff = self.tariff
        self._joules[Quantity.ACTIVE_IMPORT if watts > 0 else Quantity.ACTIVE_EXPORT, tariff] += abs(watts) * seconds
        reactive = Quantity.REACTIVE_IMPORT if watts > 0 else Quantity.REACTIVE_EXPORT
        self._joules[reactive, tariff] += round(abs(watts) * _POWER_FACTOR_TANGENT) * seconds
        self.time += seconds
        if limiter and limiter.is_due(self.meter_time):
            self.relay.trip()
        self._activate_calendar_if_due()
        if self.meter_time % grid == 0:
            self._capture()

    def _capture(self) -> None:
        local = self.clock.local(self.meter_time)
        since_midnight = local.hour * 3600 + local.minute * 60
        for profile in self.profiles:
            if since_midnight % profile.period == 0:
                summer = RowStatus.DAYLIGHT_SAVING if local.dst() else RowStatus(0)
                self.row_status = self._flags.pop(profile, RowStatus(0)) | summer
                profile.add(self.meter_time, *map(self.read_column, profile.columns))

    def _activate_calendar_if_due(self) -> None:
        if self.powered and self.calendar.due is not None and self.calendar.due <= self.meter_time:
            with contextlib.suppress(AccessError):
                self.calendar.activate()

    def _flag(self, status: RowStatus) -> None:
        for profile in self.profiles:
            self._flags[profile] = self._flags.get(profile, RowStatus(0)) | status

    def _on_switch(self, event: RelayEvent) -> None:
        self.log(self.relay_log, event)
        self._note_supply()

    def _note_supply(self) -> None:
        supplied = self.powered and self.relay.state is RelayState.CONNECTED
        if supplied == bool(len(self._supply_changes) % 2):
            self._supply_changes.append(self.time)
