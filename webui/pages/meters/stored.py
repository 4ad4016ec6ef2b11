"""One meter's stored rows and events, and reading more of them."""

import asyncio
import io
from collections.abc import Iterator
from datetime import date, timedelta
from itertools import islice
from typing import NamedTuple

from dcu.config.collection import Kind
from dcu.dlms import axdr, showing
from dcu.dlms.obis import Obis
from dcu.meters.meter import Meter
from dcu.profiles.cache import kind_of
from dcu.profiles.collection.ranges import RangeRead, Stage
from dcu.profiles.layout import Layout
from dcu.profiles.reports import journal
from dcu.profiles.reports.completeness import day_of, midnight
from dcu.profiles.reports.tables import Chosen, Rows, write_csv
from dcu.store import chunks
from dcu.store.chunks import Row
from dcu.store.events import Filter
from dcu.store.profiles import ProfileRecord
from webui.filters import plural
from webui.pages.meters.names import meter_of, naming
from webui.pages.meters.quantities import name_of
from webui.pages.meters.watch import watch_of
from webui.routing import BadInput, Conflict, Data, Done, File, NotFound, Request, Role, action, download, view

_LABELS = {
    Kind.LOAD: "Load profile",
    Kind.DAILY: "Daily profile",
    Kind.BILLING: "Billing profile",
    Kind.EVENTS: "Log",
    Kind.INSTANTANEOUS: "Instantaneous values",
    Kind.OTHER: "Profile",
}
_USUAL_DAYS = {Kind.LOAD: 2, Kind.INSTANTANEOUS: 2, Kind.BILLING: 366}
_MOST_EVENTS, _MOST_NOTED = 1000, 20
_LINES_AT_ONCE = 32
_FOR_A_SHORT_READ = 5.0


class _Asked(NamedTuple):
    meter: Meter
    obis: Obis
    first: date
    last: date
    start: int
    end: int
    profile: ProfileRecord | None


def _profiles(request: Request, meter: Meter) -> dict[Obis, Kind]:
    named = [
        obis for kind, all_ in meter.family.profiles.by_kind.items() if kind != Kind.INSTANTANEOUS for obis in all_
    ]
    stored = [profile.obis for profile in request.parts.cache.of(meter.record.device_id)]
    return {obis: kind_of(obis, meter.family) for obis in named + stored}


def _label(meter: Meter, obis: Obis, kind: Kind) -> str:
    log = meter.family.logs.get(obis)
    return f"{_LABELS[kind]}{f': {log.name}' if log and log.name else ''} ({str(obis).removesuffix('.255')})"


async def _asked(request: Request) -> _Asked:
    parts, meter, text = request.parts, meter_of(request), request.text("profile", "")
    profiles, zone = _profiles(request, meter), parts.settings.zone
    try:
        obis = next((obis for obis, kind in profiles.items() if text in ("", kind)), None) or Obis.parse(text)
    except ValueError:
        obis = None
    if obis is None or obis not in profiles:
        raise BadInput("The meter has no such profile.", "profile") if text else NotFound("The meter has no profile.")
    last = request.date("to", day_of(parts.clock.now(), zone))
    first = request.date("from", last - timedelta(_USUAL_DAYS.get(profiles[obis], 31) - 1))
    if first > last:
        raise BadInput("The first day is after the last.", "from")
    if profile := parts.cache.find(meter.record.device_id, obis):
        await parts.cache.settle(profile)
    return _Asked(meter, obis, first, last, midnight(first, zone), midnight(last + timedelta(1), zone), profile)


def _progress(job: RangeRead) -> Data:
    days = {"profile": str(job.obis), "from": job.first_day.isoformat(), "to": job.last_day.isoformat()}
    return days | {"stage": str(job.stage), "percent": job.percent, "rows": job.rows, "cause": job.cause or None}


def _values(layout: Layout, row: Row) -> Iterator[tuple[tuple[Obis, int, str], object]]:
    cells = zip(layout.columns, layout.scalers, axdr.decode(row.encoded).value, strict=True)
    for position, (column, scaler, data) in enumerate(cells):
        if position != layout.clock:
            value = showing.scaled_for_json(data, scaler)
            yield (column.obis, column.attribute, scaler.symbol if scaler else ""), value


@view("/meters/{meter}/rows", Role.READER, "meters/rows.html")
async def rows(request: Request) -> Data:
    """Stored rows, oldest first and a page at a time, whether or not the meter is connected.

    `profile` is `load` (the default), `daily`, `billing` or an OBIS code of `profiles`. `from` and `to` are days, and
    the midnights at both ends count. Each of `rows` has `time` (Unix seconds) and a scaled value for each of
    `columns`. `read` is the latest read of a range, with its `stage`: `reading`, `done` or `failed`.
    """
    cache, asked = request.parts.cache, await _asked(request)
    key = asked.profile.id if asked.profile else 0
    places, paging = request.paged(range(chunks.count_between(cache.reader, key, asked.start, asked.end)))
    columns: dict[tuple[Obis, int, str], None] = {}
    lines = []
    if places:
        skip = chunks.count_between(cache.reader, key, -chunks.FOREVER, asked.start - 1) + places[0]
        for place, row in zip(places, chunks.from_entry(cache.reader, key, skip), strict=False):
            lines.append((row.time, values := dict(_values(cache.layouts[row.layout], row))))
            columns |= dict.fromkeys(values)
            if place % _LINES_AT_ONCE == 0:
                await asyncio.sleep(0)
    job, span = watch_of(request.parts).ranges.latest.get(asked.meter), chunks.span(cache.reader, key)
    return naming(asked.meter) | {
        "profiles": [
            {"obis": str(obis), "kind": str(kind), "label": _label(asked.meter, obis, kind)}
            for obis, kind in _profiles(request, asked.meter).items()
        ],
        "profile": str(asked.obis),
        "from": asked.first.isoformat(),
        "to": asked.last.isoformat(),
        "stored": span and span._asdict(),
        "columns": [
            {"obis": str(obis), "attribute": attribute, "name": name_of(obis), "unit": unit}
            for obis, attribute, unit in columns
        ],
        "rows": [{"time": time, "values": list(map(values.get, columns))} for time, values in lines],
        "paging": paging,
        "read": job and _progress(job),
    }


@download("/meters/{meter}/rows.csv", Role.READER)
async def rows_csv(request: Request) -> File:
    """All the stored rows that `profile`, `from` and `to` choose, as `dcu export` writes them."""
    parts, asked = request.parts, await _asked(request)
    name = str(asked.meter)
    chosen = [Chosen(name, asked.profile)] if asked.profile else []
    table = Rows(parts.cache, {}, chosen, parts.settings.zone, int(parts.clock.now()), asked.start, asked.end)

    def pieces() -> Iterator[bytes]:
        text = io.StringIO()
        for count, _ in enumerate(write_csv(table, text), 1):
            if count % _LINES_AT_ONCE == 0:
                yield text.getvalue().encode()
                text.seek(0)
                text.truncate()
        yield text.getvalue().encode()

    kind = kind_of(asked.obis, asked.meter.family)
    return File(f"{name}-{kind}-{asked.first}-{asked.last}.csv", "text/csv; charset=utf-8", pieces())


@action("/meters/{meter}/read-range", Role.OPERATOR)
async def read_range(request: Request) -> Done:
    """Reads the days `from` and `to` of `profile` from the meter into the cache, where a head-end finds them too.

    It answers when that is done, or after 5 seconds with the `stage` `reading`; then `read` of the rows tells the rest.
    """
    asked, ranges = await _asked(request), watch_of(request.parts).ranges
    task = ranges.start(asked.meter, asked.obis, asked.first, asked.last, request.who)
    job = ranges.latest[asked.meter]
    await asyncio.wait([task], timeout=_FOR_A_SHORT_READ)
    if job.stage is Stage.FAILED:
        raise Conflict(f"The days were not read: {job.cause}.")
    words = f"The days are read: {plural(job.rows, 'row')}." if job.stage is Stage.DONE else "The read has begun."
    to = f"/meters/{asked.meter.record.device_id}/rows?profile={asked.obis}&from={asked.first}&to={asked.last}"
    return Done(words, _progress(job), to)


@view("/meters/{meter}/events", Role.READER, "meters/events.html")
async def events(request: Request) -> Data:
    """The latest 1,000 `events` of the meter's own logs, as far as they are collected, newest first and by pages.

    Each has `time`, `log` (an OBIS code), `log_name`, `code`, `meaning` (null for a code that its family does not
    know) and `details`. `noted` has the concentrator's latest 20 events about it, with `time`, `reason` and `comment`.
    """
    parts, meter = request.parts, meter_of(request)
    await parts.cache.settle(*parts.cache.of(meter.record.device_id))
    shown, paging = request.paged(await journal.latest(parts.cache, meter, _MOST_EVENTS))
    found = (journal.explain(parts.cache, meter, *one) for one in shown)
    own = [event._asdict() | {"log": str(event.log)} for event in found]
    noted = await parts.events.walk(Filter(backward=True, device_id=meter.record.device_id))
    return naming(meter) | {
        "events": own,
        "paging": paging,
        "noted": [
            {"time": event.time, "reason": event.reason, "comment": event.comment.decode(errors="replace")}
            for event in islice(noted, _MOST_NOTED)
        ],
    }
