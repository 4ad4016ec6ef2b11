"""When a task falls due. Nothing is remembered here, so a restart or a step of the clock skips no run."""

import calendar
from datetime import datetime, timedelta, tzinfo

from dcu.config.collection import Repeat, Task
from dcu.config.values import DAY

_ALWAYS = 1
"""When a task that runs once fell due, if it has no start."""


def last_due(task: Task, now: float, zone: tzinfo, furthest_run: int = 0) -> int | None:
    """The latest moment up to `now` at which the task fell due."""
    if _waits_for_start(task, now, furthest_run):
        return None
    if task.every is Repeat.ONCE:
        return int(task.start.timestamp()) if task.start else _ALWAYS
    return max(moment for moment in _around(task, now, zone) if moment <= now)


def next_due(task: Task, now: float, zone: tzinfo, furthest_run: int = 0) -> int | None:
    if task.start and _waits_for_start(task, now, furthest_run):
        return int(task.start.timestamp())
    return None if task.every is Repeat.ONCE else min(moment for moment in _around(task, now, zone) if moment > now)


def _waits_for_start(task: Task, now: float, furthest_run: int) -> bool:
    """One that has begun goes on, though our clock is set back to before its start."""
    return task.start is not None and max(now, furthest_run) < int(task.start.timestamp())


def _around(task: Task, now: float, zone: tzinfo) -> list[int]:
    """Some moments at which the task falls due, among them the last and the next."""
    start = task.start or datetime(2000, 1, 1, tzinfo=zone)
    today = datetime.fromtimestamp(now, zone).date()
    if task.every is Repeat.MONTH:
        months = (divmod(today.year * 12 + today.month - 1 + step, 12) for step in (-1, 0, 1))
        last_days = ((year, month + 1, calendar.monthrange(year, month + 1)[1]) for year, month in months)
        return [int(start.replace(year, month, min(start.day, last)).timestamp()) for year, month, last in last_days]
    days = [int(datetime.combine(today + timedelta(step), start.timetz()).timestamp()) for step in (-1, 0, 1)]
    if isinstance(task.every, Repeat) or task.every == DAY:
        return days
    # An interval that divides the day begins anew each day, so that it keeps its hours through a change of DST.
    divides_the_day = DAY % task.every == 0
    anchor = max(day for day in days if day <= now) if divides_the_day else int(start.timestamp())
    last = anchor + int(now - anchor) // task.every * task.every
    return [last, last + task.every, *(days if divides_the_day else ())]
