"""A tariff calendar for many meters: broadcast, read back, mended by unicast, and only then activated, one by one.

Nobody confirms a broadcast, so a broadcast of the activation would also reach the meter that has missed a part.
"""

import asyncio
import contextlib
from collections import Counter
from collections.abc import Callable, Collection
from functools import partial

from dcu.clock import Clock
from dcu.config.calendar import Part
from dcu.config.values import DAY
from dcu.dlms.services import Code, Request, Service
from dcu.line.broadcasting.audience import Audience, NotBroadcast, visit_each
from dcu.line.broadcasting.calendar_order import Aim, Order, Progress, State
from dcu.line.broadcasting.calendar_visit import CalendarVisit
from dcu.line.broadcasting.meter_calendar import Balk, MeterCalendar, activating, misfit, place
from dcu.line.broadcasting.time_broadcast import Keeper
from dcu.meters.associations.exchange import OutcomeUnknown
from dcu.meters.broadcast_rules import Subject, TariffRules
from dcu.meters.meter import UNREACHED, Meter
from dcu.meters.registry import Registry
from dcu.security.credentials import Role
from dcu.store.database import Database
from dcu.tasks import Tasks, wait_at_most

PURSUED_FOR = 31 * DAY
"""From the order, or from its activation time if that is later."""

_COPIES = 2
_FOR_MORE_PARTS = 30.0
_FIRST_PAUSE, _LONGEST_PAUSE = 5.0, 900.0
_SAVE_INTERVAL = 60.0
_TIME_TO_ACTIVATE = 30
_BALKS = 2
_SILENT_AFTER = 3


class CalendarBroadcast:
    def __init__(
        self,
        audience: Audience,
        registry: Registry,
        database: Database,
        clock: Clock,
        keeper: Keeper,
        report: Callable[[bool, str], None],
    ) -> None:
        self._audience = audience
        self._registry = registry
        self._database = database
        self._clock = clock
        self._keeper = keeper
        self._report = report
        self.tasks = Tasks()
        self.order = Order.load(database)
        self._unsent: list[Part] = []
        self._balks: Counter[Meter] = Counter()
        self._told_to_activate: set[Meter] = set()
        self._news = asyncio.Event()
        self._saved_at = 0.0

    def resume(self) -> None:
        """After a restart nothing more is broadcast: the read-back finds what is missing."""
        self.tasks.spawn(self._pursue(self.order))

    def consider(self, meter: Meter) -> None:
        if self._is_due(self.order, meter):
            self._news.set()

    async def replace(self, order: Order, meters: Collection[Meter], unsent: Collection[Part]) -> None:
        """`meters` are those that have no progress in the order yet. Raises NotBroadcast."""
        for meter in meters:
            problem = misfit(meter.family.broadcast.tariffs, order.parts)
            order.progress[meter.record.device_id] = Progress(State.FAILED, note=problem) if problem else Progress()
        if meters and all(each.state is State.FAILED for each in order.progress.values()):
            meter = next(iter(meters))
            raise NotBroadcast(f"no meter can take it; {meter}: {order.progress[meter.record.device_id].note}")
        former = self.order
        if order.aim is not Aim.WITHDRAW and former.aim is not Aim.WRITE:
            self._require_nobody_dropped(order)
        await self.tasks.close()
        order.armed, order.torn = former.armed, former.torn
        order.save(self._database)
        if not await self._database.flush():
            former.save(self._database)
            self.tasks.spawn(self._pursue(former))
            raise NotBroadcast("the order cannot be stored; see to the disk", Code.TEMPORARY_FAILURE)
        self.order, self._unsent = order, [part for part in order.parts if part in unsent or part in self._unsent]
        self._balks.clear()
        self._told_to_activate.clear()
        self.tasks.spawn(self._pursue(order))

    async def withdraw(self, who: str) -> None:
        armed = [meter for meter in map(self._registry.get, self.order.armed) if meter]
        await self.replace(Order(who, int(self._clock.now())), armed, ())

    async def reschedule(self, activation: int | None, who: str) -> None:
        order = Order(who, int(self._clock.now()), self.order.parts, Aim.ACTIVATE, activation)
        for device_id, each in self.order.progress.items():
            order.progress[device_id] = each._replace(state=State.WAITING) if each.state is State.SCHEDULED else each
        await self.replace(order, (), ())

    async def note_armed(self, meters: Collection[Meter]) -> None:
        self.order.armed |= {meter.record.device_id for meter in meters}
        self.order.save(self._database)
        await self._database.flush()

    @property
    def is_pending(self) -> bool:
        is_open = any(self._is_open(self.order, meter) for meter, _ in self.standings())
        return is_open or self.order.aim is Aim.WRITE or any(map(self._registry.get, self.order.armed))

    def _require_nobody_dropped(self, order: Order) -> None:
        unfinished = (meter for meter, _ in self.standings() if self._is_open(self.order, meter))
        if dropped := [meter for meter in unfinished if meter.record.device_id not in order.progress]:
            problem = f"the order before it is not done for {len(dropped)} other meters, such as {dropped[0]}"
            raise NotBroadcast(f"{problem}; wait, or withdraw it", Code.TEMPORARY_FAILURE)

    def standings(self) -> list[tuple[Meter, Progress]]:
        meters = ((self._registry.get(device_id), each) for device_id, each in sorted(self.order.progress.items()))
        return [(meter, each) for meter, each in meters if meter]

    def shown(self) -> list[tuple[Meter, Progress]]:
        """With what keeps a meter waiting, and without a way that no read-back has confirmed."""
        shown = []
        for meter, each in self.standings():
            way = "" if each.state in (State.WAITING, State.FAILED) else each.way
            hindrance = _hindrance(meter) if self._is_due(self.order, meter) else ""
            shown.append((meter, Progress(each.state, way, hindrance or each.note)))
        return shown

    @property
    def is_busy(self) -> bool:
        """Whether there is something to do now for a meter that can be asked."""
        return any(self._is_due(self.order, meter) and not _hindrance(meter) for meter, _ in self.standings())

    async def _pursue(self, order: Order) -> None:
        if self._unsent:
            await self._broadcast(order)
        if order.aim is Aim.WRITE:
            await asyncio.sleep(_FOR_MORE_PARTS)
        pause, had_work = _FIRST_PAUSE, False
        deadline = max(order.ordered_at, order.activation or 0) + PURSUED_FOR
        while open_ones := [meter for meter, _ in self.standings() if self._is_open(order, meter)]:
            had_work, before = True, dict(order.progress)
            self._news.clear()
            if self._keeper.time_is_valid and self._clock.now() > deadline:
                for meter in open_ones:
                    order.note(meter.record.device_id, state=State.FAILED, note="it was not reached in time")
                continue
            due = (meter for meter in open_ones if meter.link and self._is_due(order, meter))
            await visit_each(due, partial(self._visit, order))
            if order.progress != before:
                order.save_progress(self._database)
            if any(self._is_open(order, meter) for meter in open_ones):
                await wait_at_most(self._next_look(order, pause), self._news)
                pause = _FIRST_PAUSE if order.progress != before else min(2 * pause, _LONGEST_PAUSE)
        if had_work:
            order.save_progress(self._database)
            counts = Counter(each.state for _, each in self.standings())
            outcome = ", ".join(f"{count} {state}" for state, count in counts.items())
            what = "the withdrawal of the calendar" if order.aim is Aim.WITHDRAW else f"the calendar {order.name}"
            self._report(State.FAILED not in counts, f"{order.who}: {what} is done: {outcome}")

    def _next_look(self, order: Order, pause: float) -> float:
        ahead = (order.activation or 0) + _TIME_TO_ACTIVATE + 1 - self._clock.now()
        return min(pause, ahead) if ahead > 0 else pause

    def _is_open(self, order: Order, meter: Meter) -> bool:
        progress = order.progress.get(meter.record.device_id)
        goal = {Aim.WRITE: State.WRITTEN, Aim.ACTIVATE: State.ACTIVE, Aim.WITHDRAW: State.WITHDRAWN}[order.aim]
        return progress is not None and progress.state not in (goal, State.FAILED)

    def _is_due(self, order: Order, meter: Meter) -> bool:
        if not self._is_open(order, meter):
            return False
        lag = max(-meter.record.clock_offset, 0) + _TIME_TO_ACTIVATE
        return order.progress[meter.record.device_id].state is not State.SCHEDULED or self._has_come(order, lag)

    def _has_come(self, order: Order, lag: int = 0) -> bool:
        return order.activation is None or (self._keeper.time_is_valid and self._clock.now() >= order.activation + lag)

    async def _broadcast(self, order: Order) -> None:
        def objection(meter: Meter) -> str:
            if order.progress.get(meter.record.device_id, Progress(State.FAILED)).state is State.FAILED:
                return "the calendar is not for it"
            return "an earlier order may still activate it" * (meter.record.device_id in order.armed)

        armed = (meter for meter, _ in self.standings() if meter.link and meter.record.device_id in order.armed)
        await visit_each(armed, partial(self._disarm, order))
        plan = self._audience.plan(Subject.CALENDAR, _form, objection)
        for meter, reason in plan.left_out.items():
            if self._is_open(order, meter):
                order.note(meter.record.device_id, note=reason)
        order.torn |= {meter.record.device_id for meter in plan.reached}
        order.save_progress(self._database)
        await self._database.flush()
        for seal, group in plan.groups.items():
            rules, may_special_days = _form(group[0])
            parts = (part for part in self._unsent if part is not Part.SPECIAL_DAYS or may_special_days)
            requests = {part: Request(Service.SET, 0, (place(rules, part, order.parts[part]),)) for part in parts}
            too_long = [part for part, request in requests.items() if not self._audience.fits(request, seal, group)]
            frames = [request for part, request in requests.items() if part not in too_long]
            # Somebody else may have left an activation time in a meter.
            disarm = activating(group[0].family, None, never=True)
            cause = ""
            for request in [disarm, disarm, *frames] * _COPIES if frames else ():
                if cause := await self._audience.send(request, seal):
                    self._report(False, f"{order.who}: the calendar {order.name} for {len(group)} meters: {cause}")
                    break
            note = f"too long for one frame: {', '.join(map(str, too_long))}" * bool(too_long)
            for meter in group:
                order.note(meter.record.device_id, way="broadcast" * bool(frames and not cause), note=cause or note)
        self._unsent = []

    async def _disarm(self, order: Order, meter: Meter) -> None:
        with contextlib.suppress(*UNREACHED, OutcomeUnknown, Balk):
            await MeterCalendar(meter, {}).disarm()
            order.armed.discard(meter.record.device_id)

    async def _visit(self, order: Order, meter: Meter) -> None:
        try:
            await CalendarVisit(order, meter, self._told_to_activate, partial(self._has_come, order)).bring_on()
        except Balk as error:
            self._balks[meter] += 1  # a garbled answer looks like a refusal
            if self._balks[meter] >= _BALKS:
                order.note(meter.record.device_id, state=State.FAILED, note=str(error))
        except (*UNREACHED, OutcomeUnknown):
            pass
        if (now := asyncio.get_running_loop().time()) > self._saved_at + _SAVE_INTERVAL:
            self._saved_at = now
            order.save_progress(self._database)


def _hindrance(meter: Meter) -> str:
    if not meter.link:
        return "it is absent"
    return meter.access.hold(Role.MANAGEMENT) or "it does not answer" * (meter.failures >= _SILENT_AFTER)


def _form(meter: Meter) -> tuple[TariffRules, bool]:
    rules = meter.family.broadcast
    may_special_days = Subject.SPECIAL_DAYS in rules.allows and bool(rules.tariffs.passive_special_days)
    return rules.tariffs._replace(max_name=0, max_special_days=0), may_special_days
