"""Keeping the meters' clocks right."""

import asyncio
import contextlib
import logging
from collections.abc import Callable
from dataclasses import replace

from dcu.clock import Clock, boot_time_by
from dcu.config.collection import ClockSettings
from dcu.dlms import axdr
from dcu.dlms.cosem import CLOCK_TIME
from dcu.dlms.data import i16, octets
from dcu.dlms.errors import Refusal
from dcu.dlms.services import Code, Request, Service, code_name
from dcu.dlms.timestamp import DateTime
from dcu.events.log import EventLog
from dcu.events.reasons import Reason
from dcu.meters.associations.association import NAME_REQUEST
from dcu.meters.associations.exchange import OutcomeUnknown
from dcu.meters.gate import Priority
from dcu.meters.meter import Meter
from dcu.meters.reading import ClockReading, read_with_clock
from dcu.meters.registry import Registry
from dcu.profiles.collection.bounds import meter_zone
from dcu.security.credentials import Role

log = logging.getLogger(__name__)

REPORTED, CORRECTED, REFUSED = 0, 1, -1

_SHIFT_TIME = 6
_LONGEST_ROUND_TRIP = 10.0
_STALE_AFTER = 10.0
_MARGIN = 5
_SAVE_INTERVAL = 12 * 3600


class ClockKeeper:
    def __init__(
        self,
        settings: ClockSettings,
        registry: Registry,
        events: EventLog,
        clock: Clock,
        is_synchronised: Callable[[], bool],
    ) -> None:
        self._is_synchronised = is_synchronised
        self._settings = settings
        self._registry = registry
        self._events = events
        self._clock = clock
        self._reported: set[int] = set()

    @property
    def time_is_valid(self) -> bool:
        trust = self._settings.trust
        return trust == "always" or (trust == "synchronised" and self._is_synchronised())

    def note(self, meter: Meter, reading: ClockReading | None) -> None:
        record, now = meter.record, int(self._clock.now())
        offset = reading.whole_offset if reading else record.clock_offset
        worth_saving = abs(offset - record.clock_offset) > _MARGIN or abs(now - record.clock_read_at) > _SAVE_INTERVAL
        record.clock_offset, record.clock_read_at = offset, now
        if reading is None:
            self._report(meter, REPORTED, "its clock cannot be read, and is taken to be right")
        if worth_saving:
            self._registry.save(meter)

    def needs_correcting(self, meter: Meter, reading: ClockReading) -> bool:
        """Reports a clock that is off and will not be corrected, once until it is right again."""
        record, rules, error = meter.record, meter.family.time, abs(reading.offset)
        if error <= self._settings.correct_above + reading.round_trip / 2:
            self._reported.discard(record.device_id)
            return False
        if not self.time_is_valid:
            return False
        if error > self._settings.report_above or rules.correction == "none":
            self._report(meter, REPORTED, f"its clock is off by {reading.whole_offset:+d} s, and is left as it is")
            return False
        return abs(self._clock.now() - record.clock_corrected_at) >= rules.correction_interval

    async def correct(self, meter: Meter, observe: Callable[[ClockReading], None]) -> None:
        """Measures once more first. Each reading goes to `observe`. Raises what Meter.request raises."""
        reading = await self._measure(meter, observe)
        if not reading or reading.round_trip > _LONGEST_ROUND_TRIP or not self.needs_correcting(meter, reading):
            return
        rules, boot_time = meter.family.time, boot_time_by(self._clock)
        # A meter judges a Set by its own clock when the Set arrives, so that must stay clear of the limit.
        limit = rules.max_correction if rules.correction == "shift" else max(rules.max_correction - _MARGIN, 1)
        change = max(-limit, min(limit, -reading.whole_offset))
        # Noted first: after a crash or a lost reply it must not be done twice.
        former, meter.record.clock_corrected_at = meter.record.clock_corrected_at, int(self._clock.now())
        self._registry.save(meter)
        if not await self._registry.flush():
            meter.record.clock_corrected_at = former
            return
        with contextlib.suppress(TimeoutError, OutcomeUnknown):
            refusal = await self._send(meter, reading, change, boot_time)
            if refusal:
                self._report(meter, REFUSED, f"it refuses to correct its clock by {change:+d} s: {refusal}")
            else:
                self._reported.discard(meter.record.device_id)
                self._announce(meter, CORRECTED, f"its clock was corrected by {change:+d} s")
        await self._measure(meter, observe)

    async def _measure(self, meter: Meter, observe: Callable[[ClockReading], None]) -> ClockReading | None:
        _, reading = await read_with_clock(meter, [], self._clock, Priority.COLLECTION_VERY_HIGH, patient=False)
        self.note(meter, reading)
        if reading:
            observe(reading)
        return reading

    async def _send(self, meter: Meter, reading: ClockReading, change: int, boot_time: float) -> str | None:
        """Why the meter refused, if it did. Raises TimeoutError if the reading has gone stale."""
        family = meter.family
        if family.time.correction == "shift":
            service, role = Service.ACTION, family.collect_as
            item = replace(CLOCK_TIME, index=_SHIFT_TIME, data=axdr.encode(i16(change)))
        else:
            # All that comes before a command is got out of the way first, so that the time does not go stale.
            await meter.request(NAME_REQUEST, Role.MANAGEMENT, Priority.COLLECTION_VERY_HIGH, patient=False)
            on_arrival = round(self._clock.now() + reading.round_trip / 2 + reading.offset + change)
            stamp = DateTime.at(on_arrival, meter_zone(family, reading), family.time.sign)
            service, role = Service.SET, Role.MANAGEMENT
            item = replace(CLOCK_TIME, data=axdr.encode(octets(stamp.encode())))
        if abs(boot_time_by(self._clock) - boot_time) > 1:
            raise TimeoutError("our own clock has been stepped")
        async with asyncio.timeout(_STALE_AFTER):
            answer = await meter.request(
                Request(service, 0, (item,)), role, Priority.COLLECTION_VERY_HIGH, patient=False
            )
        if isinstance(answer, Refusal):
            return str(answer)
        return None if answer.results[0].code == Code.SUCCESS else code_name(answer.results[0].code)

    def _report(self, meter: Meter, status: int, text: str) -> None:
        if meter.record.device_id not in self._reported:
            self._reported.add(meter.record.device_id)
            self._announce(meter, status, text)

    def _announce(self, meter: Meter, status: int, text: str) -> None:
        log.log(logging.INFO if status == CORRECTED else logging.WARNING, "%s: %s", meter, text)
        self._events.record(Reason.METER_CLOCK, status, text.encode(), device_id=meter.record.device_id)
