"""One visit to one meter, to take it as far towards the ordered calendar as it can go now."""

from collections.abc import Callable

from dcu.line.broadcasting.calendar_order import Aim, Order, State
from dcu.line.broadcasting.meter_calendar import Balk, MeterCalendar
from dcu.meters.meter import Meter


class CalendarVisit:
    """It can be broken off anywhere and begun again. An activation closes a billing period, so none is repeated."""

    def __init__(self, order: Order, meter: Meter, told_to_activate: set[Meter], has_come: Callable[[], bool]) -> None:
        """`told_to_activate` lasts from visit to visit, and `has_come` says whether it is time for the activation."""
        self._order = order
        self._meter = meter
        self._told_to_activate = told_to_activate
        self._has_come = has_come
        self._id = meter.record.device_id
        self._calendar = MeterCalendar(meter, order.parts)

    async def bring_on(self) -> None:
        """Raises Balk, and what Meter.request raises."""
        order, calendar = self._order, self._calendar
        state = order.progress[self._id].state
        if order.aim is Aim.WITHDRAW:
            await calendar.disarm()
            order.armed.discard(self._id)
            order.note(self._id, state=State.WITHDRAWN)
            return
        may_be_active = order.is_whole or state is State.SCHEDULED or self._meter in self._told_to_activate
        if order.aim is Aim.ACTIVATE and may_be_active and await calendar.is_active():
            await calendar.disarm()
            if self._id in order.torn:
                await self._mend()
        elif state is State.SCHEDULED:
            # It is not written again: somebody may have given it a later calendar in the meantime.
            raise Balk("it has not activated the calendar at its time")
        else:
            if state is State.WAITING:
                await self._mend()
            if order.aim is Aim.WRITE:
                return
            if order.activation is not None and not self._has_come():
                order.armed.add(self._id)
                await calendar.activate(order.activation)
                order.note(self._id, state=State.SCHEDULED)
                return
            await self._activate()
        order.armed.discard(self._id)
        await calendar.write_special_days()
        order.note(self._id, state=State.ACTIVE)

    async def _mend(self) -> None:
        order, calendar = self._order, self._calendar
        way = order.progress[self._id].way
        if differing := await calendar.differing(calendar.passive):
            await calendar.disarm()
            order.torn.add(self._id)
            await calendar.write(differing)
            way = "both" if way in ("broadcast", "both") and len(differing) < len(calendar.passive) else "unicast"
        order.torn.discard(self._id)
        order.note(self._id, state=State.WRITTEN, way=way)

    async def _activate(self) -> None:
        await self._calendar.disarm()
        self._told_to_activate.add(self._meter)
        await self._calendar.activate()
        if not await self._calendar.is_active():
            raise Balk("it has not activated the calendar")
