"""The orders that `dcu broadcast` gives."""

from typing import Any

from dcu.config.calendar import Calendar, load_parts
from dcu.control import Declined, UnknownOrder
from dcu.line.broadcasting.broadcasts import Broadcasts, NotBroadcast
from dcu.meters.meter import Meter
from dcu.meters.naming import meters_named
from dcu.meters.registry import Registry


class BroadcastDesk:
    def __init__(self, broadcasts: Broadcasts, registry: Registry) -> None:
        self._broadcasts = broadcasts
        self._registry = registry

    async def carry_out(self, request: list[Any], who: str) -> object:
        """Each gives the status after it. Raises Declined."""
        broadcasts = self._broadcasts
        try:
            match request:
                case ["time", bool(check)]:
                    await broadcasts.send_time(who, check=check)
                case ["calendar", dict(encoded), int() | None as activation, list(names)]:
                    parts = load_parts(encoded)
                    meters = meters_named(self._registry, names) if names else None
                    await broadcasts.send_calendar(Calendar(parts, activation), who, meters)
                case ["withdraw"]:
                    await broadcasts.withdraw_calendar(who)
                case ["status"]:
                    pass
                case _:
                    raise UnknownOrder
        except NotBroadcast as error:
            raise Declined(str(error)) from None
        return {"time": self._time(), "calendar": self._calendar()}

    def _time(self) -> dict[str, object] | None:
        if not (latest := self._broadcasts.time.latest):
            return None
        meters = [
            _entry(each.meter, each.state, each.note) | {"offset": each.offset}
            for each in self._broadcasts.time.standings()
        ]
        return {
            "who": latest.who,
            "ordered_at": latest.ordered_at,
            "phase": latest.phase,
            "busy": latest.phase != "done",
            "broadcast_to": latest.reached,
            "meters": meters,
        }

    def _calendar(self) -> dict[str, object] | None:
        calendar, order = self._broadcasts.calendar, self._broadcasts.calendar.order
        if not order.who:
            return None
        meters = [_entry(meter, each.state, each.note) | {"way": each.way} for meter, each in calendar.shown()]
        return {
            "who": order.who,
            "ordered_at": order.ordered_at,
            "name": order.name,
            "aim": order.aim,
            "activation": order.activation,
            "busy": calendar.is_busy,
            "meters": meters,
        }


def _entry(meter: Meter, state: str, note: str) -> dict[str, object]:
    return {"device_id": meter.record.device_id, "meter": str(meter), "state": state, "note": note}
