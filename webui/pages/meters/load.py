"""One meter's load over some days, for its chart."""

import asyncio
from bisect import bisect_right
from datetime import date, timedelta
from operator import attrgetter

from dcu.config.collection import Kind
from dcu.config.values import DAY
from dcu.meters.meter import Meter
from dcu.profiles import intervals
from dcu.profiles.reports import completeness, energy
from dcu.profiles.reports.completeness import DayRows
from dcu.store import chunks
from dcu.store.profiles import ProfileRecord
from webui.parts import Parts
from webui.routing import Data

_HOUR, _QUARTER = 3600, 900


async def load_of(parts: Parts, meter: Meter, last: date, count: int) -> Data:
    cache, zone, now = parts.cache, parts.settings.zone, int(parts.clock.now())
    load, daily = cache.first_of(meter, Kind.LOAD), cache.first_of(meter, Kind.DAILY)
    await cache.settle(*filter(None, (load, daily)))
    layout, span = (cache.layout(load), chunks.span(cache.reader, load.id)) if load else (None, None)
    period = min(layout.period, DAY) if layout and layout.period else _HOUR
    least = _QUARTER if count <= 2 else _HOUR if count <= 7 else DAY
    length = min(-(-least // period) * period, DAY)
    first = last - timedelta(count - 1)
    points, days = [], []
    both = (completeness.rows_by_day(cache, profile, zone, first, last) for profile in (load, daily))
    for rows, daily_rows in zip(*both, strict=True):
        whole = energy.of_day(cache, rows, daily_rows)
        known = [energy.Step(rows.begins, rows.ends, *whole)] if whole else []
        known = known if length == DAY else list(energy.steps(cache, rows.rows))
        for start, end in _intervals(rows, length):
            flow = energy.between(known[bisect_right(known, start, key=attrgetter("end")) :], start, end)
            watts = [round(amount * _HOUR / (end - start), 1) for amount in flow] if flow else [None, None]
            lack = None if flow else _lack(load, span, end, now)
            points.append({"start": start, "end": end, "import_w": watts[0], "export_w": watts[1], "lack": lack})
        counted = completeness.of_day(cache, load, rows, span.oldest, now) if load and span else None
        days.append(
            (counted or completeness.Day(rows.day, 0, 0, 0, 0))._asdict()
            | {"day": rows.day.isoformat(), "start": rows.begins}
            | {"import_kwh": whole and kwh(whole.imported), "export_kwh": whole and kwh(whole.exported)}
        )
        await asyncio.sleep(0)
    return {
        "interval_s": length,
        "points": points,
        "days": days,
        "earlier": (first - timedelta(1)).isoformat(),
        "later": (last + timedelta(count)).isoformat() if last < completeness.day_of(now, zone) else None,
    }


def kwh(watt_hours: float) -> float:
    return round(watt_hours / 1000, 3)


def _intervals(day: DayRows, length: int) -> list[tuple[int, int]]:
    if length == DAY:
        return [(day.begins, day.ends)]
    return [(start, min(start + length, day.ends)) for start in range(day.begins, day.ends, length)]


def _lack(load: ProfileRecord | None, span: chunks.Span | None, end: int, now: int) -> str:
    if end > now:
        return "future"
    if load is None or end > (load.through or 0) or intervals.contains(load.missing, end):
        return "unread"
    return "gap" if span and end > span.oldest else "none"
