"""The measuring part of a simulated meter.

It does nothing until it is looked at, and then catches up. What it shows depends only on its seed and on what was
done to it when, never on how often it was read.
"""

import bisect
import contextlib
import math
from collections.abc import Callable
from datetime import datetime
from enum import Flag, IntEnum, auto

from dcu.config.values import DAY
from dcu.dlms.cosem import AccessError
from dcu.dlms.data import Data
from dcu.dlms.selection import Column
from dcu.lab.happenings import Happening
from dcu.lab.household import SLOT, Load, chance
from dcu.lab.meter_clock import MeterClock
from dcu.lab.profile import Profile
from dcu.lab.supply import Limiter, Relay, RelayState
from dcu.lab.tariffs import TARIFFS, Calendar

_REACTIVE_SHARE = 4
_LAST_SECOND = 59


class Quantity(IntEnum):
    """By the third number of their OBIS codes."""

    ACTIVE_IMPORT = 1
    ACTIVE_EXPORT = 2
    REACTIVE_IMPORT = 3
    REACTIVE_EXPORT = 4


class RowStatus(Flag):
    DAYLIGHT_SAVING = auto()
    CLOCK_ADJUSTED = auto()
    POWER_DOWN = auto()
    NOT_VALID = auto()


class Instrument:
    def __init__(self, load: Load, clock: MeterClock, installed: int, seed: int) -> None:
        self.clock = clock
        self.time = installed
        """The true time that it has caught up to."""
        self.powered = True
        self.running_time = 0
        self.relay = Relay(self._on_switch)
        self.limiter: Limiter | None = None
        self.calendar = Calendar(clock, lambda happening: self.record(happening))  # noqa: PLW0108 (set later)
        self.profiles: list[Profile] = []
        """Those with a period, the load profile first."""
        self.billing: Profile | None = None
        self.row_status = RowStatus(0)
        self.shift_to_come = 0
        """Seconds that the clock is still to lose, at most 59 in each minute."""
        self.step_noted_above: float = -1
        """A smaller step of the clock passes for synchronisation, and leaves no trace."""
        self.step_spoils_above = math.inf
        # Whoever gives the instrument its objects sets these three.
        self.read_column: Callable[[Column], Data]
        self.record: Callable[[Happening], None]
        self.fills_in: Callable[[Profile, bool], bool]
        """Whether a row that an outage skipped is made afterwards, given whether its day had any power."""
        self._load = load
        self._seed = seed
        self._flags: dict[Profile, RowStatus] = {}
        self._supply_changes: list[int] = []
        self._off_since = 0
        past = int(2e6 + 2e7 * chance(seed, 0))
        self._joules = {quantity: [0] * len(TARIFFS) for quantity in Quantity}
        self._joules[Quantity.ACTIVE_IMPORT][:2] = past * 3600, past * 1200
        self._joules[Quantity.REACTIVE_IMPORT][0] = past * 900
        self._at_last_capture = {quantity: sum(joules) for quantity, joules in self._joules.items()}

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
        joules = self._joules[quantity]
        return joules[tariff - 1] // 3600 if tariff else sum([each // 3600 for each in joules])

    def joules_in_period(self, quantity: Quantity) -> int:
        """Since the load profile's last row."""
        return sum(self._joules[quantity]) - self._at_last_capture[quantity]

    def drawn_at(self, slot: int) -> int:
        """The power that went through the meter as that quarter hour began."""
        if self.limiter and self.limiter.was_written:  # nothing else switches the supply unasked
            self.advance(slot * SLOT)
        return 0 if bisect.bisect_left(self._supply_changes, slot * SLOT) % 2 else self._load.watts(slot)

    def advance(self, until: int) -> None:
        if not self.powered:
            self.time = max(self.time, until)
        self._activate_calendar_if_due()
        while self.time < until:
            self._step(until)

    def set_power(self, on: bool) -> None:
        if on == self.powered:
            return
        self.powered = on
        self._note_supply()
        self._flag(RowStatus.POWER_DOWN)
        if on:
            self._fill_in(self._off_since, self.meter_time)
        self._off_since = self.meter_time
        self.record(Happening.POWER_UP if on else Happening.POWER_DOWN)

    def set_clock(self, time: int) -> None:
        step = abs(time - self.meter_time)
        if step <= self.step_noted_above:
            self.clock.offset = time - self.time
            return
        self.record(Happening.CLOCK_SET_FROM)
        self.clock.offset = time - self.time
        self.record(Happening.CLOCK_SET_TO)
        self._flag(RowStatus.CLOCK_ADJUSTED)
        if step > self.step_spoils_above:
            self._flag(RowStatus.NOT_VALID)

    def shift_clock(self, seconds: int) -> None:
        """Forwards at once. Backwards bit by bit, so that no minute comes twice."""
        self.record(Happening.CLOCK_SHIFTED)
        self._flag(RowStatus.CLOCK_ADJUSTED)
        self.clock.offset += max(seconds, 0)
        self.shift_to_come += max(-seconds, 0)

    def _step(self, until: int) -> None:
        """Goes on to the next moment at which anything may change."""
        now, watts, grid = self.meter_time, self.watts, self._grid
        limiter = self.limiter if self.relay.can_trip else None
        moments = (
            now + until - self.time,
            now + SLOT - self.time % SLOT,
            now + grid - now % grid,
            self.calendar.due,
            self.limiter.next_change(now, watts if limiter else 0) if self.limiter else None,
            self.shift_to_come and now + (_LAST_SECOND - now - 1) % 60 + 1,
        )
        seconds = max(min(filter(None, moments)) - now, 1)
        active = Quantity.ACTIVE_IMPORT if watts > 0 else Quantity.ACTIVE_EXPORT
        reactive = Quantity.REACTIVE_IMPORT if watts > 0 else Quantity.REACTIVE_EXPORT
        tariff = self.tariff - 1
        self._joules[active][tariff] += abs(watts) * seconds
        self._joules[reactive][tariff] += abs(watts) // _REACTIVE_SHARE * seconds
        self.time += seconds
        self.running_time += seconds
        now += seconds
        if limiter and limiter.is_due(now):
            self.relay.trip()
        self._activate_calendar_if_due()
        if now % grid == 0:
            self._capture(now, lambda _: True)
        if self.shift_to_come and now % 60 == _LAST_SECOND:
            step = min(self.shift_to_come, _LAST_SECOND)
            self.clock.offset -= step
            self.shift_to_come -= step

    @property
    def _grid(self) -> int:
        return math.gcd(SLOT, *[profile.period for profile in self.profiles])

    def _capture(self, time: int, wanted: Callable[[Profile], bool]) -> None:
        local = self.clock.local(time)
        since_midnight = local.hour * 3600 + local.minute * 60
        due = [profile for profile in self.profiles if since_midnight % profile.period == 0]
        if self.billing and (local.day, since_midnight) == (1, 0):
            due.append(self.billing)
        for profile in filter(wanted, due):
            self.row_status = self._flags.pop(profile, RowStatus(0))
            if local.dst():
                self.row_status |= RowStatus.DAYLIGHT_SAVING
            profile.add(time, *map(self.read_column, profile.columns))
            if profile is self.profiles[0]:
                self._at_last_capture = {quantity: sum(joules) for quantity, joules in self._joules.items()}

    def _fill_in(self, off: int, on: int) -> None:
        def day(time: int) -> datetime:
            return self.clock.local(time).replace(hour=0, minute=0, second=0)

        grid = self._grid
        for time in range(max(off, on - 400 * DAY) // grid * grid + grid, on + 1, grid):
            had_power = day(time - 1) in (day(off), day(on))
            self._flag(RowStatus.POWER_DOWN)
            self._capture(time, lambda profile: self.fills_in(profile, had_power))  # noqa: B023 (called at once)
        self._flag(RowStatus.POWER_DOWN)

    def _activate_calendar_if_due(self) -> None:
        if self.powered and self.calendar.due is not None and self.calendar.due <= self.meter_time:
            with contextlib.suppress(AccessError):
                self.calendar.activate()

    def _flag(self, status: RowStatus) -> None:
        for profile in self.profiles:
            self._flags[profile] = self._flags.get(profile, RowStatus(0)) | status

    def _on_switch(self, happening: Happening) -> None:
        self.record(happening)
        self._note_supply()

    def _note_supply(self) -> None:
        supplied = self.powered and self.relay.state is RelayState.CONNECTED
        if supplied == bool(len(self._supply_changes) % 2):
            self._supply_changes.append(self.time)
