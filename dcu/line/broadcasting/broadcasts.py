"""Broadcasts of the time and of tariff calendars: every order for one comes here, to be checked and recorded."""

import asyncio
import contextlib
import logging
from collections.abc import AsyncIterator, Collection
from datetime import datetime

from dcu.clock import Clock
from dcu.config.calendar import Calendar, Part, check_form, check_links
from dcu.config.settings import Settings
from dcu.dlms.data import Data, TypeMismatch
from dcu.dlms.services import Code, Item, Request, Service
from dcu.events.log import EventLog
from dcu.events.reasons import Reason
from dcu.line.broadcasting.audience import Audience, NotBroadcast, Plan
from dcu.line.broadcasting.calendar_broadcast import CalendarBroadcast
from dcu.line.broadcasting.calendar_order import Aim, Order
from dcu.line.broadcasting.meter_calendar import activating
from dcu.line.broadcasting.relayed import Wishes, is_special_days
from dcu.line.broadcasting.time_broadcast import LEAST_INTERVAL, Keeper, TimeBroadcast
from dcu.meters.broadcast import Broadcaster, Seal
from dcu.meters.broadcast_rules import Subject
from dcu.meters.meter import Meter
from dcu.meters.registry import Registry
from dcu.store.database import Database
from dcu.tasks import Tasks

__all__ = ["Broadcasts", "NotBroadcast"]

log = logging.getLogger(__name__)

_CLOCKS_AGREE = 60
_REPEATED_WITHIN = 600
_MOST_WAITING = 16

_Frames = list[tuple[Request, Seal]]


class Broadcasts:
    """Each order returns once it is accepted, and raises NotBroadcast if it is not."""

    def __init__(
        self,
        settings: Settings,
        broadcaster: Broadcaster,
        registry: Registry,
        keeper: Keeper,
        database: Database,
        events: EventLog,
        clock: Clock,
    ) -> None:
        self.zone = settings.zone
        self._events = events
        self._clock = clock
        self._audience = audience = Audience(broadcaster, registry)
        self._ordering = asyncio.Lock()
        self._sending = Tasks()
        self.time = TimeBroadcast(audience, keeper, clock, settings.clock.correct_above, self._report)
        self.calendar = CalendarBroadcast(audience, registry, database, clock, keeper, self._report)

    async def run(self) -> None:
        self.calendar.resume()
        try:
            await asyncio.Future()
        finally:
            for tasks in (self._sending, self.time.tasks, self.calendar.tasks):
                await tasks.close()

    async def send_time(self, who: str, *, check: bool = True) -> None:
        """With `check`, every clock is read afterwards, and corrected by unicast if need be."""
        async with self._order(who, "the time"):
            if self.time.is_fresh:
                problem = f"it is about to be broadcast, or was in the last {LEAST_INTERVAL} s"
                raise NotBroadcast(problem, Code.TEMPORARY_FAILURE)
            plan = self.time.plan()
            self.time.start(plan if check and plan.left_out else plan.require_some(), who, check=check)
            self._events.audit(who, "ordered a broadcast of the time")

    async def send_calendar(self, calendar: Calendar, who: str, meters: Collection[Meter] | None = None) -> None:
        """By default for every meter on the power line. It replaces the order before it."""
        async with self._order(who, "a calendar"):
            _require_sound(calendar.parts)
            if not (meters := self._audience.meters() if meters is None else meters):
                raise NotBroadcast("no meter is on the power line")
            if calendar.activation is not None and calendar.activation <= self._clock.now():
                raise NotBroadcast(f"{self._when(calendar.activation)} is past; name a later time, or now")
            order = Order(who, int(self._clock.now()), calendar.parts, Aim.ACTIVATE, calendar.activation)
            await self.calendar.replace(order, meters, calendar.parts)
            when = self._when(calendar.activation)
            self._events.audit(who, f"ordered the calendar {order.name} for {len(meters)} meters, from {when}")

    async def withdraw_calendar(self, who: str) -> None:
        """Meters that have activated it keep it. The others are rid of its activation time, and left alone."""
        async with self._order(who, "the withdrawal of the calendar"):
            name = self.calendar.order.name
            if not self.calendar.is_pending:
                raise NotBroadcast("no meter is waiting for a calendar, or for its activation")
            await self.calendar.withdraw(who)
            self._events.audit(who, f"withdrew the calendar {name}")

    async def relay(self, request: Request, who: str) -> None:
        """A head-end's Set or Action for every meter whose family allows it. It is taken whole or not at all."""
        what = f"{request.service.name.lower()} {', '.join(map(str, request.items[:5]))}"
        async with self._order(who, what):
            self._audience.require_modem()
            tariffs = {meter.family.broadcast.tariffs for meter in self._audience.meters()}
            wishes = Wishes.of(request, tariffs, self.zone)
            time_plan = None if wishes.time is None else self._plan_time(wishes.time)
            frames = [frame for wish in wishes.verbatim for frame in self._verbatim(request.service, *wish)]
            if len(self._sending) >= _MOST_WAITING:
                raise NotBroadcast("too many broadcasts wait for the line", Code.TEMPORARY_FAILURE)
            if wishes.parts or wishes.aim is not Aim.WRITE:
                frames += await self._relay_calendar(wishes, who)
            if frames:
                self._sending.spawn(self._send(frames, f"{who}: {what}"))
            if time_plan and not self.time.is_fresh:
                self.time.start(time_plan, who, check=False)
            self._events.record(Reason.COMMAND, 1, f"{who}: broadcast: {what}".encode())

    def _plan_time(self, theirs: float) -> Plan:
        """Their stamp is stale by the time that the line is free, so the meters get ours."""
        plan = self.time.plan().require_some()
        if abs(difference := round(theirs - self._clock.now())) > _CLOCKS_AGREE:
            problem = f"that time is {difference:+d} s from the concentrator's, which must be set first"
            raise NotBroadcast(problem, Code.OTHER_REASON)
        return plan

    def _verbatim(self, service: Service, subject: Subject, item: Item) -> _Frames:
        def objection(meter: Meter) -> str:
            is_foreign = subject is Subject.SPECIAL_DAYS and not is_special_days(item, meter.family.broadcast.tariffs)
            return "its special days are written elsewhere" * is_foreign

        def convention(meter: Meter) -> object:
            return subject is Subject.ZONE and (meter.family.time.zone, meter.family.time.sign)

        request, plan = Request(service, 0, (item,)), self._audience.plan(subject, convention, objection).require_some()
        if not all(self._audience.fits(request, seal, group) for seal, group in plan.groups.items()):
            raise NotBroadcast(f"{item} exceeds one frame; write it to each meter", Code.OTHER_REASON)
        return [(request, seal) for seal in plan.groups]

    async def _relay_calendar(self, wishes: Wishes, who: str) -> _Frames:
        """The parts add up to an order like any other, so that its activation waits for each meter's read-back."""
        now, former = int(self._clock.now()), self.calendar.order
        meters = [meter for meter in self._audience.meters() if Subject.CALENDAR in meter.family.broadcast.allows]
        if not meters:
            raise NotBroadcast("no family on the power line allows a broadcast of the calendar")
        is_known = all(former.parts.get(part) == value for part, value in wishes.parts.items())
        is_recent = former.aim is Aim.ACTIVATE and former.who == who and 0 <= now - former.ordered_at < _REPEATED_WITHIN
        same_aim = wishes.aim is Aim.WRITE or (wishes.aim, wishes.activation) == (former.aim, former.activation)
        if is_recent and is_known and same_aim:
            return []  # head-ends repeat what nobody confirms
        is_draft = former.aim is Aim.WRITE
        if wishes.parts or (is_draft and wishes.aim is Aim.ACTIVATE):
            parts = (former.parts if is_draft else {}) | wishes.parts
            aim = Aim.ACTIVATE if wishes.aim is Aim.ACTIVATE else Aim.WRITE
            if aim is Aim.ACTIVATE:
                _require_sound(parts)
            order = Order(who, now, parts, aim, wishes.activation)
            if is_draft and is_known:
                order.progress = dict(former.progress)
            newcomers = [meter for meter in meters if meter.record.device_id not in order.progress]
            await self.calendar.replace(order, newcomers, () if is_draft and is_known else wishes.parts)
            return []
        return await self._bare_activation(wishes, who)

    async def _bare_activation(self, wishes: Wishes, who: str) -> _Frames:
        """Of passive calendars that were not written through us just now."""

        def frame(meter: Meter) -> Request:
            return activating(meter.family, wishes.activation, never=wishes.aim is Aim.WITHDRAW)

        def objection(meter: Meter) -> str:
            is_torn = wishes.aim is Aim.ACTIVATE and meter.record.device_id in self.calendar.order.torn
            return "it may have only a part of the last calendar; send the whole calendar again" * is_torn

        order = self.calendar.order
        is_pending = order.aim is Aim.ACTIVATE and self.calendar.is_pending
        if is_pending and wishes.aim is Aim.ACTIVATE and order.activation is not None:
            await self.calendar.reschedule(wishes.activation, who)
            return []
        plan = self._audience.plan(Subject.CALENDAR, frame, objection).require_some()
        if is_pending and wishes.aim is Aim.WITHDRAW:
            await self.calendar.withdraw(who)
        if wishes.activation is not None:
            await self.calendar.note_armed(plan.reached)
        return [(frame(group[0]), seal) for seal, group in plan.groups.items()]

    async def _send(self, frames: _Frames, what: str) -> None:
        causes = [await self._audience.send(request, seal) for request, seal in frames]
        self._report(not any(causes), ": ".join([what, *dict.fromkeys(filter(None, causes))]))

    @contextlib.asynccontextmanager
    async def _order(self, who: str, what: str) -> AsyncIterator[None]:
        try:
            async with self._ordering:
                yield
        except NotBroadcast as error:
            self._report(False, f"{who}: {what}: refused: {error}")
            raise

    def _report(self, succeeded: bool, text: str) -> None:
        log.log(logging.INFO if succeeded else logging.WARNING, "broadcast: %s", text)
        # Refusals have an allowance of their own, so that a flood of them hides nothing that was sent.
        self._events.record(Reason.BROADCAST, 1 if succeeded else -1, text.encode(), source=succeeded)

    def _when(self, time: int | None) -> str:
        return "now" if time is None else datetime.fromtimestamp(time, self.zone).isoformat(" ")


def _require_sound(parts: dict[Part, Data]) -> None:
    try:
        for part, value in parts.items():
            check_form(part, value)
        check_links(parts)
    except TypeMismatch as error:
        raise NotBroadcast(str(error), Code.TYPE_UNMATCHED) from None
