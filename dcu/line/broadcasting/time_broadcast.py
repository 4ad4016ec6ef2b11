"""Our time for all meters at once, and the look at their clocks afterwards."""

import asyncio
import contextlib
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple, Protocol

from dcu.clock import Clock
from dcu.dlms import axdr
from dcu.dlms.cosem import CLOCK_TIME
from dcu.dlms.data import octets
from dcu.dlms.services import Code, Request, Service
from dcu.dlms.timestamp import DateTime
from dcu.line.broadcasting.audience import Audience, NotBroadcast, Plan, visit_each
from dcu.meters.broadcast import Seal
from dcu.meters.broadcast_rules import Subject
from dcu.meters.meter import UNREACHED, Meter
from dcu.meters.reading import ClockReading
from dcu.tasks import Tasks
from plc.modem import NotSent

LEAST_INTERVAL = 60

_ANY_STEP = 10**9
_ON_ITS_WAY = 0.3
_STALE_AFTER = 5.0
_ATTEMPTS, _PAUSE = 3, 5.0
_GIVEN_UP_AFTER = 900.0
_SHORTEST_PERIOD = 300
_CLEARANCE, _LONGEST_STEP_MINDED = 15, 120


class Keeper(Protocol):
    """What corrects the meters' clocks one by one."""

    @property
    def time_is_valid(self) -> bool: ...

    async def correct(self, meter: Meter, observe: Callable[[ClockReading], None]) -> None: ...


class Standing(NamedTuple):
    meter: Meter
    state: str
    """One of right, off and unread."""
    offset: int | None
    note: str


@dataclass(slots=True)
class Round:
    who: str
    ordered_at: int
    plan: Plan
    phase: str = "waiting"
    """Then checking, if that was asked for, and done."""
    sent_at: int = 0
    reached: int = 0
    repaired: set[Meter] = field(default_factory=set)
    unreadable: set[Meter] = field(default_factory=set)


class TimeBroadcast:
    def __init__(
        self, audience: Audience, keeper: Keeper, clock: Clock, tolerance: int, report: Callable[[bool, str], None]
    ) -> None:
        """A clock is right if it is within `tolerance` seconds."""
        self._audience = audience
        self._keeper = keeper
        self._clock = clock
        self._tolerance = tolerance
        self._report = report
        self.tasks = Tasks()
        self.latest: Round | None = None
        """It is not stored: after a restart the order would be stale."""

    @property
    def is_fresh(self) -> bool:
        """Whether the time is about to go, or has just gone."""
        latest = self.latest
        return latest is not None and (
            latest.phase == "waiting"
            or (latest.reached > 0 and 0 <= self._clock.now() - latest.sent_at < LEAST_INTERVAL)
        )

    def plan(self) -> Plan:
        """Raises NotBroadcast."""
        if not self._keeper.time_is_valid:
            raise NotBroadcast("the concentrator's own time is not valid", Code.TEMPORARY_FAILURE)
        self._audience.require_modem()
        return self._audience.plan(Subject.TIME, partial(_stamp, self._clock.now()), _objection)

    def start(self, plan: Plan, who: str, *, check: bool) -> None:
        """With `check`, every clock is read afterwards, and corrected by itself if it is still off."""
        self.latest = Round(who, int(self._clock.now()), plan)
        self.tasks.cancel()
        self.tasks.spawn(self._carry_out(self.latest, check))

    def standings(self) -> list[Standing]:
        """Collection reads the clocks too, so they fill in by themselves."""
        return [self._standing(self.latest, meter) for meter in self._audience.meters()] if self.latest else []

    def _standing(self, latest: Round, meter: Meter) -> Standing:
        record, note = meter.record, latest.plan.left_out.get(meter, "")
        if meter in latest.unreadable:
            return Standing(meter, "unread", None, "its clock cannot be read")
        if not latest.sent_at or record.clock_read_at <= latest.sent_at:
            return Standing(meter, "unread", None, note if meter.link else "it is absent")
        if abs(record.clock_offset) <= self._tolerance:
            return Standing(meter, "right", record.clock_offset, "set by unicast" if meter in latest.repaired else note)
        if abs(record.clock_offset) > (limit := meter.family.time.max_correction):
            note = f"its family allows steps of {limit} s"
        return Standing(meter, "off", record.clock_offset, note)

    async def _carry_out(self, latest: Round, check: bool) -> None:
        for seal, group in list(latest.plan.groups.items()):
            if cause := await self._send(seal, group):
                latest.plan.left_out.update(dict.fromkeys(group, f"the broadcast failed: {cause}"))
                self._report(False, f"{latest.who}: the time for {len(group)} meters: {cause}")
            else:
                latest.reached += len(group)
        latest.sent_at = int(self._clock.now())
        left_out = f"; {len(latest.plan.left_out)} are left out" * bool(latest.plan.left_out)
        if latest.reached:
            self._report(True, f"{latest.who}: the time, to {latest.reached} meters{left_out}")
        if check:
            latest.phase = "checking"
            for attempt in range(1, _ATTEMPTS + 1):
                await asyncio.sleep(_PAUSE * attempt)
                unread = (each.meter for each in self.standings() if attempt == 1 or each.state == "unread")
                await visit_each(filter(lambda meter: meter.link, unread), partial(self._check, latest))
                if all(each.state != "unread" or not each.meter.link for each in self.standings()):
                    break
        latest.phase = "done"

    async def _send(self, seal: Seal, group: list[Meter]) -> str:
        """Gives the cause of a failure. Each attempt has a stamp of its own."""
        cause = "the line was never free"
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_GIVEN_UP_AFTER):
                for _ in range(_ATTEMPTS):
                    try:
                        await self._send_once(seal, group)
                    except NotSent as error:
                        cause = str(error) or "it did not leave"
                        await asyncio.sleep(_PAUSE)
                    else:
                        return ""
        return cause

    async def _send_once(self, seal: Seal, group: list[Meter]) -> None:
        def request() -> Request:
            if not self._keeper.time_is_valid:
                raise NotSent("the concentrator's own time is no longer valid")
            stamp = _stamp(round(self._clock.now() + _ON_ITS_WAY), group[0])
            return Request(Service.SET, 0, (replace(CLOCK_TIME, data=axdr.encode(octets(stamp.encode()))),))

        while True:
            await asyncio.sleep(self._until_clear(group))
            async with self._audience.alone():
                if self._until_clear(group):
                    continue
                try:
                    # A driver whose modem is busy would go on offering it the same bytes.
                    async with asyncio.timeout(_STALE_AFTER):
                        return await self._audience.broadcaster.send(request, seal)
                except TimeoutError:
                    raise NotSent("the modem did not send it in time") from None

    def _until_clear(self, group: list[Meter]) -> float:
        """A clock that is carried across the end of a capture period loses that row, or has it twice."""
        steps = (abs(meter.record.clock_offset) for meter in group)
        margin = _CLEARANCE + max((step for step in steps if step <= _LONGEST_STEP_MINDED), default=0)
        into = (self._clock.now() + margin) % _SHORTEST_PERIOD
        return 2 * margin - into + 1 if into < 2 * margin else 0

    async def _check(self, latest: Round, meter: Meter) -> None:
        readings: list[ClockReading] = []
        with contextlib.suppress(*UNREACHED):
            await self._keeper.correct(meter, readings.append)
            if not readings:
                latest.unreadable.add(meter)
        if len(readings) > 1:
            latest.repaired.add(meter)


def _stamp(time: float, meter: Meter) -> DateTime:
    return DateTime.at(time, meter.family.time.zone, meter.family.time.sign)


def _objection(meter: Meter) -> str:
    """A broadcast cannot take a clock part of the way."""
    rules, record = meter.family.time, meter.record
    if rules.correction != "set":
        return "its family's clocks are not to be set"
    if meter.family.broadcast.refuses_long_steps or rules.max_correction >= _ANY_STEP:
        return ""
    if not record.clock_read_at:
        return f"its clock, which may be moved by {rules.max_correction} s at most, has never been read"
    if abs(record.clock_offset) > rules.max_correction:
        return f"its clock is off by {record.clock_offset:+d} s, of which its family allows {rules.max_correction} s"
    return ""
