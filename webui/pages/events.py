"""The concentrator's event list."""

import csv
import io
from collections.abc import Iterator
from datetime import datetime
from itertools import islice

from dcu.dlms import axdr, showing
from dcu.dlms.data import NULL, printable
from dcu.events.content import content_of
from dcu.events.meanings import PROBLEMS, TOPICS, meaning
from dcu.events.reasons import Reason
from dcu.profiles.reports.tables import for_spreadsheets
from dcu.store.events import EventRecord, Filter
from webui.parts import Parts
from webui.routing import BadInput, Data, File, Request, Role, download, view

_LAST_SEQ = 2**63 - 2
_COLUMNS = "seq", "time", "meter", "device_id", "reason", "status", "meaning", "problem", "comment", "data"
_LINES_AT_ONCE = 64


def _filter(request: Request) -> Filter:
    wanted = Filter(
        backward=True,
        reasons=[request.choice("reason", list(Reason))] if request.has("reason") else None,
        kinds=PROBLEMS if request.flag("problems") else None,
        since=request.time("since", 0) or None,
        before=request.time("until", 0) or None,
        text=request.text("text", "", longest=200) or None,
    )
    if not (name := request.text("meter", "", longest=200)):
        return wanted
    registry = request.parts.registry
    if meter := (registry.get(int(name)) if name.isdecimal() else None) or registry.named(name):
        return wanted._replace(device_id=meter.record.device_id, name=meter.record.name)
    raise BadInput(f"No meter on the list has the name or id {name}. To search the comments, use the text.", "meter")


def _text(raw: bytes) -> str:
    text = raw.decode(errors="backslashreplace")
    return text if text.isprintable() else "".join(one if one.isprintable() else ascii(one)[1:-1] for one in text)


def _shown(parts: Parts, event: EventRecord) -> Data:
    meter = parts.registry.get(event.device_id)
    name = printable(event.comment) if event.reason == Reason.METER_STATE and event.status >= 0 else None
    words, is_problem = meaning(event.reason, event.status)
    content = content_of(event.reason, axdr.decode(event.data))
    return {
        "seq": event.seq,
        "time": event.time,
        "meter": str(meter) if meter else name,
        "device_id": event.device_id or None,
        "reason": event.reason,
        "status": event.status,
        "meaning": words,
        "problem": is_problem,
        "comment": _text(event.comment),
        "data": None if content == NULL else showing.text(content),
    }


@view("/events", Role.READER, "events/list.html")
async def events(request: Request) -> Data:
    """The latest `events` that fit the filter, newest first, `per_page` at a time.

    The filter is any of `reason` (a key of `reasons`), `meter` (a name or device id), `problems`, `text` (part of the
    comment), `since` and `until` (itself left out). For the next page pass `older`, which is null at the end, as
    `before`. To follow the list pass the last `seq` that you have as `after`: events then come oldest first.

    An event has `seq`, `time` in Unix seconds, `meter`, `device_id`, `reason`, `status`, their `meaning` in words,
    whether it is a `problem`, `comment`, and its `data` as text.
    """
    wanted, most = _filter(request), request.number("per_page", 1, 500, 50)
    if request.has("after"):
        wanted = wanted._replace(first=request.number("after", 0, _LAST_SEQ) + 1, backward=False)
    elif request.has("before"):
        wanted = wanted._replace(first=request.number("before", 1, _LAST_SEQ) - 1 or -1)
    found = await request.parts.events.page(wanted, most + 1)
    return {
        "events": [_shown(request.parts, event) for event in found[:most]],
        "older": found[most - 1].seq if len(found) > most and wanted.backward else None,
        "reasons": dict(TOPICS),
    }


@download("/events.csv", Role.READER)
async def events_as_csv(request: Request) -> File:
    """All events that fit the filter of /api/events, oldest first, with times in ISO 8601."""
    parts = request.parts
    found = await parts.events.walk(_filter(request)._replace(backward=False))

    def cells(event: EventRecord) -> list[object]:
        shown = _shown(parts, event) | {"time": datetime.fromtimestamp(event.time, parts.settings.zone).isoformat()}
        shown["problem"] = "yes" if shown["problem"] else "no"
        return [for_spreadsheets(shown[column]) for column in _COLUMNS]

    def pieces() -> Iterator[bytes]:
        lines: list[list[object]] = [list(_COLUMNS)]
        while lines:
            csv.writer(text := io.StringIO()).writerows(lines)
            yield text.getvalue().encode()
            lines = list(map(cells, islice(found, _LINES_AT_ONCE)))

    return File("events.csv", "text/csv; charset=utf-8", pieces())
