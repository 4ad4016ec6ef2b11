"""A tariff calendar, and the TOML file that people write it in."""

import re
from collections.abc import Callable
from datetime import date, tzinfo
from enum import IntEnum
from pathlib import Path
from typing import NamedTuple, TypeVar

from dcu.config import toml
from dcu.config.toml import Table
from dcu.dlms import axdr
from dcu.dlms.data import Data, TypeMismatch, array, octets, structure, u8, u16
from dcu.dlms.obis import Obis
from dcu.dlms.timestamp import DateTime

T = TypeVar("T")

WEEKDAYS = "monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"

_MOST_SEASONS, _MOST_DAYS, _MOST_SWITCHES, _MOST_SPECIAL_DAYS = 16, 32, 48, 255
_LEAP_YEAR = 2000


class Part(IntEnum):
    """By the attributes of class 20 that hold their passive copies."""

    NAME = 6
    SEASONS = 7
    WEEKS = 8
    DAYS = 9
    SPECIAL_DAYS = 0
    """These have an object of their own."""

    def __str__(self) -> str:
        return self.name.lower().replace("_", " ")


class Calendar(NamedTuple):
    parts: dict[Part, Data]
    activation: int | None
    """Unix time, or None for at once."""


def dump_parts(parts: dict[Part, Data]) -> dict[int, str]:
    """For JSON, which turns the keys into text."""
    return {int(part): axdr.encode(value).hex() for part, value in parts.items()}


def load_parts(dumped: dict[str, str]) -> dict[Part, Data]:
    return {Part(int(part)): axdr.decode(bytes.fromhex(value)) for part, value in dumped.items()}


def check_form(part: Part, value: Data) -> None:
    """Raises TypeMismatch unless it is built as class 20 or 11 has it."""
    if part is Part.NAME:
        value.as_bytes()
        return
    for entry in value.as_array():
        if part is Part.SEASONS:
            name, start, week = entry.as_fields(3)
            name.as_bytes(), DateTime.decode(start.as_bytes()), week.as_bytes()
        elif part is Part.WEEKS:
            name, *days = entry.as_fields(8)
            name.as_bytes(), [day.as_int(0, 0xFF) for day in days]
        elif part is Part.DAYS:
            number, switches = entry.as_fields(2)
            number.as_int(0, 0xFF)
            for start, script, selector in (switch.as_fields(3) for switch in switches.as_array()):
                start.as_bytes(), script.as_bytes(), selector.as_int(0, 0xFFFF)
        else:
            index, day, number = entry.as_fields(3)
            index.as_int(0, 0xFFFF), day.as_bytes(), number.as_int(0, 0xFF)


def check_links(parts: dict[Part, Data]) -> None:
    """Raises TypeMismatch if a part names a week or a day that another lacks. Their forms must be right."""
    rows = {part: [entry.value for entry in value.value] for part, value in parts.items() if part is not Part.NAME}
    if not all(entries for part, entries in rows.items() if part is not Part.SPECIAL_DAYS):
        raise TypeMismatch("a calendar needs a season, a week and a day")
    weeks = {week.as_bytes() for *_, week in rows.get(Part.SEASONS, ())}
    if Part.WEEKS in rows and not weeks <= {name.as_bytes() for name, *_ in rows[Part.WEEKS]}:
        raise TypeMismatch("a season names a week that the calendar lacks")
    days = {day.value for _, *own in rows.get(Part.WEEKS, ()) for day in own}
    days |= {day.value for *_, day in rows.get(Part.SPECIAL_DAYS, ())}
    if Part.DAYS in rows and not days <= {number.value for number, _ in rows[Part.DAYS]}:
        raise TypeMismatch("a week or a special day names a day that the calendar lacks")


def load(path: Path, zone: tzinfo) -> Calendar:
    """Raises ConfigError."""
    top = toml.read(path).only("name", "activate", "scripts", "days", "seasons", "special_days")
    top.require("name", '"G12"')
    top.require("activate", '"now", or activate = 2027-01-01T00:00:00')
    scripts, days = octets(bytes(top.value("scripts", Obis.parse, "0-0:10.0.100"))), top.section("days")
    _require_count(top, "days", len(days.names()), _MOST_DAYS, '[days.workday], and below it "06:00" = 1')
    numbers = {name: number for number, name in enumerate(days.names(), 1)}

    def day(name: str) -> Data:
        if name.strip() not in numbers:
            raise ValueError(f"no [days] entry is called {name!r}; {toml.suggest(name, numbers)}")
        return u8(numbers[name.strip()])

    seasons, weeks = _seasons(top, day)
    parts = {
        Part.NAME: top.value("name", _name, ""),
        Part.SEASONS: seasons,
        Part.WEEKS: weeks,
        Part.DAYS: array(structure(u8(number), _switches(days, name, scripts)) for name, number in numbers.items()),
        Part.SPECIAL_DAYS: _special_days(top, day),
    }
    at_once = top.flattened().get("activate", "").strip("' ").lower() == "now"
    moment = None if at_once else top.moment("activate", zone)
    return Calendar(parts, int(moment.timestamp()) if moment else None)


def _require_count(table: Table, key: str, count: int, most: int, example: str = "") -> None:
    if count > most:
        raise table.error(key, f"has {count} entries, and may have {most}")
    if example and not count:
        raise table.error(key, f"is missing or empty; write {example}")


def _by_key(table: Table, parse: Callable[[str], T]) -> dict[T, str]:
    """The keys as they are written, by what they mean."""
    keys: dict[T, str] = {}
    for key in table.names():
        if (earlier := keys.setdefault(table.parsed(key, parse, key.strip()), key)) != key:
            raise table.error(key, f"is the same as {earlier}; keep one")
    return keys


def _switches(days: Table, name: str, scripts: Data) -> Data:
    table = days.section(name)
    _require_count(days, name, len(table.names()), _MOST_SWITCHES, 'a time and its tariff, such as "00:00" = 1')
    switches = sorted(_by_key(table, _time_of_day).items())
    # Meters differ on the hours before the first switch: some carry the day before over, some this day's last.
    if switches[0][0] != (0, 0):
        raise days.error(name, 'does not say which tariff the day begins with; add a line such as "00:00" = 2')
    return array(
        structure(octets(bytes([*at, 0, 0])), scripts, u16(table.number(key, 0, 1, 0xFFFF))) for at, key in switches
    )


def _seasons(top: Table, day: Callable[[str], Data]) -> tuple[Data, Data]:
    """Seasons with equal weeks share one, since meters have room for few."""
    tables = top.sections("seasons")
    _require_count(top, "seasons", len(tables), _MOST_SEASONS, '[[seasons]], and below it start = "01-01"')
    by_start: dict[tuple[int, int], tuple[Data, ...]] = {}
    for table in tables:
        table.only("start", "weekdays", "weekend", *WEEKDAYS).require("start", '"01-01"')
        year, month, first = table.value("start", _date, "")
        if year or (month, first) in by_start:
            raise table.error(
                "start", 'seasons come every year; write "MM-DD"' if year else "another season has it too"
            )
        week = []
        for number, weekday in enumerate(WEEKDAYS):
            key = weekday if weekday in table.names() else "weekdays" if number < 5 else "weekend"
            table.require(key, '"workday"')
            week.append(table.value(key, day, ""))
        by_start[month, first] = tuple(week)
    ordered = sorted(by_start.items())
    weeks = {week: octets(bytes([n])) for n, week in enumerate(dict.fromkeys(week for _, week in ordered), 1)}
    seasons = (
        structure(octets(bytes([n])), octets(DateTime(None, *start, None, 0, 0, 0, 0).encode()), weeks[week])
        for n, (start, week) in enumerate(ordered, 1)
    )
    return array(seasons), array(structure(name, *week) for week, name in weeks.items())


def _special_days(top: Table, day: Callable[[str], Data]) -> Data:
    table = top.section("special_days")
    _require_count(top, "special_days", len(table.names()), _MOST_SPECIAL_DAYS)
    return array(
        structure(u16(index), octets(DateTime(year or None, month, number).encode()[:5]), table.value(key, day, ""))
        for index, ((year, month, number), key) in enumerate(sorted(_by_key(table, _date).items()), 1)
    )


def _name(text: str) -> Data:
    if not re.fullmatch("[ -~]{1,64}", text.strip()):
        raise ValueError("a meter shows only plain ASCII; write from 1 to 64 such characters")
    return octets(text.strip())


def _time_of_day(text: str) -> tuple[int, int]:
    if not (found := re.fullmatch("([01]?[0-9]|2[0-3]):([0-5][0-9])(:00)?", text)):
        raise ValueError('write a time from "00:00" to "23:59", in quotes')
    return int(found[1]), int(found[2])


def _date(text: str) -> tuple[int, int, int]:
    """The year is 0 for every year."""
    if found := re.fullmatch("(?:(2[0-9]{3})-)?([0-9]{1,2})-([0-9]{1,2})", text.strip()):
        year, month, day = (int(number or 0) for number in found.groups())
        try:
            date(year or _LEAP_YEAR, month, day)
        except ValueError:
            raise ValueError(f"there is no such day as {text!r}; the month comes before the day") from None
        return year, month, day
    raise ValueError(f'{text!r} is not a date; write "MM-DD" for every year, or "YYYY-MM-DD"')
