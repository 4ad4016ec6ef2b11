"""The settings of collection: tasks, retention and meter clocks."""

import unicodedata
from dataclasses import dataclass
from datetime import datetime, tzinfo
from enum import StrEnum, auto
from pathlib import Path
from typing import Any

from dcu.config.toml import ConfigError, Table, suggest
from dcu.config.values import DAY, MEGABYTE, duration
from dcu.dlms.obis import Obis

MAX_TASKS = 64

_SHORTEST_INTERVAL = 60


class Kind(StrEnum):
    """What a profile is for. Each meter family says which of its objects these are."""

    LOAD = auto()
    DAILY = auto()
    BILLING = auto()
    EVENTS = auto()
    INSTANTANEOUS = auto()
    OTHER = auto()


class Repeat(StrEnum):
    ONCE = auto()
    DAY = auto()
    MONTH = auto()


@dataclass(frozen=True, slots=True)
class Task:
    name: str
    what: Kind | Obis
    every: Repeat | int
    start: datetime | None = None
    meters: tuple[str, ...] = ("*",)
    window: int | None = None
    priority: str = "normal"
    deliver: bool = True
    """Whether its rows are pushed to the head-end, where delivery is configured."""


DEFAULT_TASKS = (
    Task("load", Kind.LOAD, 6 * 3600),
    Task("daily", Kind.DAILY, Repeat.DAY),
    Task("billing", Kind.BILLING, Repeat.DAY),  # daily, for the rows that are closed in the middle of a month
    Task("events", Kind.EVENTS, Repeat.DAY),
)
PRIORITIES = ("normal", "high", "very-high")


@dataclass(frozen=True, slots=True)
class CollectionSettings:
    tasks: tuple[Task, ...]
    priorities: bool
    retention: dict[Kind, int]
    max_bytes: int


@dataclass(frozen=True, slots=True)
class ClockSettings:
    trust: str
    correct_above: int
    report_above: int


def collection(top: Table, zone: tzinfo) -> CollectionSettings:
    section = top.section("collection").only("default_tasks", "priorities")
    retention = top.section("retention").only(*Kind, "max_megabytes")
    own: dict[str, Task] = {}
    for table in top.sections("tasks"):
        task = _task(table, zone)
        if task.name in own:
            raise table.error("name", f"an earlier task is called {task.name!r} too; rename one")
        if len(own) == MAX_TASKS:
            raise table.error("name", f"there may be {MAX_TASKS} tasks; let one cover several meters")
        own[task.name] = task
    defaults = {task.name: task for task in DEFAULT_TASKS} if section.flag("default_tasks", True) else {}
    return CollectionSettings(
        tuple((defaults | own).values()),
        section.flag("priorities", True),
        {kind: retention.value(kind, _age, "63d" if kind is Kind.LOAD else "13mo") for kind in Kind},
        retention.number("max_megabytes", 1024, 1, 1_000_000) * MEGABYTE,
    )


def clock(table: Table) -> ClockSettings:
    table.only("trust", "correct_above", "report_above")
    settings = ClockSettings(
        table.choice("trust", ("synchronised", "always", "never"), "synchronised"),
        table.value("correct_above", duration, "30s"),
        table.value("report_above", duration, "1h"),
    )
    if settings.correct_above < 5:
        raise table.error("correct_above", "must be at least 5s: a power line cannot measure less")
    if settings.report_above < settings.correct_above:
        raise table.error("report_above", "must not be less than correct_above")
    return settings


def parse_what(text: str) -> Kind | Obis:
    kinds = [kind for kind in Kind if kind is not Kind.OTHER]
    if text.strip().lower() in kinds:
        return Kind(text.strip().lower())
    try:
        return Obis.parse(text)
    except ValueError:
        raise ValueError(f"{text!r} is neither an OBIS code nor a kind of profile; {suggest(text, kinds)}") from None


def task_from(entry: dict[str, Any], zone: tzinfo) -> Task:
    """What `[[tasks]]` with these keys means. The ValueError names the key."""
    try:
        return _task(Table(Path(), entry), zone)
    except ConfigError as error:
        raise ValueError(str(error).removeprefix(f"{Path()}: ")) from None


def entry_of(task: Task) -> dict[str, Any]:
    """As the file would have it. Entries are stored and compared, so a newer key is there only off its default."""
    return {
        "name": task.name,
        "what": str(task.what),
        "every": str(task.every) if isinstance(task.every, Repeat) else _length(task.every),
        "start": task.start and task.start.isoformat(),
        "meters": list(task.meters),
        "window": task.window and _length(task.window),
        "priority": task.priority,
    } | ({} if task.deliver else {"deliver": False})


def _length(seconds: int) -> str:
    units = ("d", DAY), ("h", 3600), ("m", 60), ("s", 1)
    return next(f"{seconds // size}{unit}" for unit, size in units if seconds % size == 0)


def _task(table: Table, zone: tzinfo) -> Task:
    table.only("name", "what", "every", "start", "meters", "window", "priority", "deliver")
    for key, example in (("name", '"evening"'), ("what", '"load"'), ("every", '"day"')):
        table.require(key, example)
    task = Task(
        table.value("name", _name, ""),
        table.value("what", parse_what, ""),
        table.value("every", _every, ""),
        table.moment("start", zone),
        table.values("meters", lambda pattern: pattern.strip().upper(), ["*"]),
        table.optional("window", duration),
        table.choice("priority", PRIORITIES, "normal"),
        table.flag("deliver", True),
    )
    if not task.meters:
        raise table.error("meters", "is empty; name a meter, or leave the line out for all")
    return task


def _name(text: str) -> str:
    name = unicodedata.normalize("NFC", text.strip())
    if not 0 < len(name) <= 40 or not name.isprintable() or name.startswith("("):  # as the daemon's own tasks do
        raise ValueError("a name has 1 to 40 printable characters, and does not begin with a bracket")
    return name


def _every(text: str) -> Repeat | int:
    word = {"daily": "day", "monthly": "month"}.get(text.strip().lower(), text.strip().lower())
    if word in list(Repeat):
        return Repeat(word)
    if not word[:1].isdigit() or word.endswith("mo"):
        raise ValueError('write "once", "day", "month", or an interval such as "15m" or "6h"')
    if duration(word) < _SHORTEST_INTERVAL:
        raise ValueError('the shortest interval is "1m"')
    return duration(word)


def _age(text: str) -> int:
    if duration(text) < DAY:
        raise ValueError('must be at least "1d"; for months write "13mo", because m means minutes')
    return duration(text)
