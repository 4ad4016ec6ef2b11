"""One meter: how it stands, reading it now, and its relay."""

from dcu.dlms import showing
from dcu.meters.meter import Meter
from dcu.meters.on_demand import NoAnswer, Relay, switch_relay
from dcu.profiles.reports import spot
from dcu.profiles.reports.completeness import day_of
from webui.pages.meters.listing import summary
from webui.pages.meters.load import load_of
from webui.pages.meters.names import meter_of, naming
from webui.pages.meters.quantities import name_of
from webui.pages.meters.watch import watch_of
from webui.parts import Parts
from webui.routing import BadInput, Conflict, Data, Done, Request, Role, action, view

_LONGEST_PATH = 16
_RELAY_WORDS = {
    Relay.CONNECTED: "The meter reports that its relay is closed: the customer has supply.",
    Relay.DISCONNECTED: "The meter reports that its relay is open: the customer has no supply.",
    Relay.READY: "The relay is still open, and ready: the customer can close it at the meter.",
    None: "The meter has accepted the order, but did not say how its relay stands now. Try Read now.",
}


def _path(parts: Parts, meter: Meter) -> list[Data]:
    path: list[Meter] = []
    while (parent := parts.registry.get(parts.registry.current(path[0] if path else meter).parent_id)) is not None:
        if parent in (meter, *path) or len(path) == _LONGEST_PATH:
            break
        path.insert(0, parent)
    return [naming(parent) | {"present": parent.record.present} for parent in path]


def _update(parts: Parts, meter: Meter) -> Data | None:
    standing, note = parts.campaigns.standing(meter), parts.campaigns.record(meter).note
    status = standing.status
    state = {"status": str(status), "running": status.is_running, "percent": standing.percent}
    return state | {"time": standing.time, "note": note} if standing.update_id else None


@view("/meters/{meter}", Role.READER, "meters/one.html")
async def one(request: Request) -> Data:
    """One meter, by its device id or its name, from stored data alone. `days` (1 to 31) and `to` choose the `load`.

    It has the fields of the list, and `path` (the meters that relay for it, from the modem outwards), `carriers` (of
    each hop, on G3), `round_trip_ms`, `requests` and `errors` (since the start), `clock_read_at`, `update` (the latest,
    or null) and `reading` (the latest that was asked for since the start, or null). An IEC 62056-21 meter has no
    round trip, and only for such a meter `has_relay` is false.

    Each of `load.points` has `start`, `end`, and the mean `import_w` and `export_w`. Where these are null, `lack` says
    why: `gap`, `unread`, `none` (before its first row) or `future`. Each of `load.days` has `import_kwh` and
    `export_kwh`, null unless the whole day is known, and counts the rows: `expected`, `present`, `unread`, `gaps`.
    """
    parts, meter, watch = request.parts, meter_of(request), watch_of(request.parts)
    today = day_of(parts.clock.now(), parts.settings.zone)
    load = await load_of(parts, meter, min(request.date("to", today), today), request.number("days", 1, 31, 2))
    await watch.ledger.update(meter)
    position = meter.link and meter.link.position()
    speaks_dlms = not (meter.wired and meter.wired.protocol == "iec")  # else its last readout answers for it
    return summary(watch.examine(meter_of(request))) | {
        "path": _path(parts, meter),
        "carriers": [str(hop) for hop in position.hops] if position else [],
        "round_trip_ms": round(meter.history.round_trip * 1000) if meter.completed and speaks_dlms else None,
        "has_relay": speaks_dlms,
        "requests": meter.completed,
        "errors": meter.history.errors,
        "clock_read_at": meter.record.clock_read_at or None,
        "update": _update(parts, meter),
        "reading": watch.readings.get(meter),
        "load": load,
    }


def _relay_name(relay: Relay | None) -> str | None:
    return None if relay is None else relay.name.lower()


def _value(value: spot.Value) -> Data:
    obis, data, scaler = value
    number = showing.scaled_for_json(data, scaler)
    return {"obis": str(obis), "name": name_of(obis), "value": number, "unit": scaler.symbol if scaler else "unscaled"}


@action("/meters/{meter}/read", Role.OPERATOR)
async def read(request: Request) -> Done:
    """Reads the meter at once, even if it has long been silent, and gives up after 30 seconds with status 409.

    Gives `time`, `clock_offset_s`, `relay` (`connected`, `disconnected`, `ready` or null), and `values`, each with
    `obis`, `name`, `value` and `unit`. A password or key that the meter has refused is not tried again by this.
    """
    parts, meter, watch = request.parts, meter_of(request), watch_of(request.parts)
    await parts.fleet.look_for(meter)
    try:
        found = await spot.read_now(meter, parts.collector)
    except NoAnswer as error:
        raise Conflict(f"The meter was not read: {error}.") from None
    reading = watch.readings[meter] = {
        "time": int(parts.clock.now()),
        "clock_offset_s": found.clock and found.clock.whole_offset,
        "relay": _relay_name(found.relay),
        "values": list(map(_value, found.values)),
    }
    return Done(
        "The meter answers." if found.clock or found.values else "The meter answers, but gives no value.", reading
    )


@view("/meters/{meter}/relay", Role.ADMINISTRATOR, "meters/relay.html", api=False)
async def question(request: Request) -> Data:
    """Asks before the relay is switched."""
    return naming(meter_of(request)) | {"state": request.choice("state", ("on", "off"), "off")}


@action("/meters/{meter}/relay", Role.ADMINISTRATOR)
async def relay(request: Request) -> Done:
    """Disconnects the customer (`state` is `off`) or reconnects them (`on`). `confirm` must be true.

    The order is sent once at most, and never later than 30 seconds. `relay` is what the meter then reports.
    """
    meter, connect = meter_of(request), request.choice("state", ("on", "off")) == "on"
    if not request.flag("confirm"):
        raise BadInput("The relay is switched only if \u201cconfirm\u201d is true.", "confirm")
    watch_of(request.parts).readings.pop(meter, None)
    await request.parts.fleet.look_for(meter)
    try:
        state = await switch_relay(meter, connect, request.parts.events, request.who)
    except NoAnswer as error:
        doubt = " It may have switched all the same: try Read now." if error.is_in_doubt else ""
        raise Conflict(f"The meter has not confirmed the order: {error}.{doubt}") from None
    if state is (Relay.DISCONNECTED if connect else Relay.CONNECTED):
        raise Conflict(f"The order was accepted, but had no effect. {_RELAY_WORDS[state]}")
    return Done(_RELAY_WORDS[state], {"relay": _relay_name(state)}, to=f"/meters/{meter.record.device_id}")
