"""The list of meters."""

import math
from collections.abc import Callable
from typing import Any

from dcu.dlms.data import printable
from webui.pages.meters.diagnosis import WORDINGS, Trouble
from webui.pages.meters.names import naming
from webui.pages.meters.watch import Line, Watch, watch_of
from webui.routing import Data, Request, Role, view

_ORDERS: dict[str, Callable[[Line], Any]] = {
    "state": lambda line: line.rank,
    "name": lambda line: line.name,
    "id": lambda line: line.meter.record.device_id,
    "heard": lambda line: line.meter.record.last_contact,
    "level": lambda line: line.meter.record.level,
    "snr": lambda line: math.inf if line.snr is None else line.snr,
    "clock": lambda line: abs(line.meter.record.clock_offset),
    "rows": lambda line: math.inf if line.days.share is None else line.days.share,
}


def summary(line: Line) -> Data:
    meter, record = line.meter, line.meter.record
    return naming(meter) | {
        "family": meter.family.name,
        "firmware": printable(record.firmware),
        "medium": record.medium,
        "address": record.location,
        "present": record.present,
        "last_heard": record.last_contact or None,
        "level": None if meter.wired else record.level,
        "phase": record.phase or None,
        "snr_db": line.snr,
        "clock_offset_s": record.clock_offset if record.surveyed or record.clock_read_at else None,
        "problems": [finding.data() for finding in line.findings],
        "rows_share": line.days.share,
    }


def _matching(watch: Watch, request: Request) -> list[Line]:
    show = request.choice("show", ("all", "trouble", "well", *Trouble), "all")
    lines = list(watch.in_trouble[Trouble(show)] if show in list(Trouble) else watch.lines.values())
    if show in ("trouble", "well"):
        lines = [line for line in lines if bool(line.findings) == (show == "trouble")]
    if family := request.choice("family", request.parts.families.by_name, ""):
        lines = [line for line in lines if line.meter.family.name == family]
    for word in request.text("q", "", longest=100).lower().split()[:4]:
        device_id = int(word[1:]) if word[0] == "#" and word[1:].isdecimal() else None
        lines = [line for line in lines if word in line.words or line.meter.record.device_id == device_id]
    return lines


@view("/meters", Role.READER, "meters/list.html")
async def meters(request: Request) -> Data:
    """The meters, a page at a time (`page`, `per_page`), those in trouble first.

    `q` searches names, addresses, firmware versions and families, or finds a device id, as in `#12`. `show` is `all`,
    `trouble`, `well`, or one kind of problem: `denied`, `gone`, `unheard`, `keys`, `unread`, `clock`, `update`, `gaps`.
    `family` names one. `sort` is `state`, `name`, `id`, `heard`, `level`, `snr`, `clock` or `rows`; `-name` reverses.

    Each of `meters` has `id`, `name`, `family`, `firmware`, `medium`, `address`, `present`, `last_heard` (Unix
    seconds), `level` (relays on its path), `phase`, `snr_db`, `clock_offset_s` (ahead is positive) and `problems`, with
    `kind`, `what` and `check`. Its `completeness` has a word for each of `days`, the 31 up to yesterday: `complete`,
    `gaps` (the meter lacks rows), `partly_read`, `unread`, `none` (no row is expected), or null while it is being
    counted. `rows_share` is the part of those days' rows that is stored. Just after a start, filter and order do not
    yet take in the problems of `unexamined` meters, or the days of `uncounted` ones.
    """
    watch = watch_of(request.parts)
    sort = request.choice("sort", [*_ORDERS, *(f"-{key}" for key in _ORDERS)], "state")
    await watch.refresh()
    lines = _matching(watch, request)
    if sort.lstrip("-") != "name":
        lines.sort(key=_ORDERS["id"])
    lines.sort(key=_ORDERS[sort.lstrip("-")], reverse=sort.startswith("-"))
    shown, paging = request.paged(lines)
    watch.ledger.hurry(line.meter for line in shown)
    days = watch.ledger.days()

    def row(line: Line) -> Data:
        entries = (watch.ledger.entry(line.meter, day) for day in days)
        return summary(watch.examine(line.meter)) | {"completeness": [e and e.state.name.lower() for e in entries]}

    return {
        "meters": [row(line) for line in shown],
        "paging": paging,
        "listed": len(watch.lines),
        "unexamined": watch.unexamined,
        "uncounted": watch.ledger.uncounted,
        "days": [day.isoformat() for day in days],
        "families": list(request.parts.families.by_name),
        "problems": [
            {"kind": str(trouble), "label": WORDINGS[trouble].label, "meters": len(found)}
            for trouble, found in watch.in_trouble.items()
        ],
    }
