"""dcu broadcast: the time or a tariff calendar for every meter at once."""

import argparse
import asyncio
from collections import Counter
from datetime import datetime, tzinfo
from pathlib import Path
from typing import Any

from dcu.cli import orders
from dcu.cli.common import CommandError, Commands, Ticker, print_json, print_table
from dcu.config import calendar, settings
from dcu.config.calendar import WEEKDAYS, Calendar, Part, dump_parts
from dcu.config.settings import Settings
from dcu.dlms import axdr
from dcu.dlms.data import printable
from dcu.dlms.timestamp import DateTime

_GOOD = {"right", "written", "scheduled", "active", "withdrawn"}
_PHASES = {"waiting": "waiting for the line, and for a moment clear of the end of a capture period"}


def register(commands: Commands) -> None:
    broadcast = commands.add_parser("broadcast", help="send the time or a tariff calendar to every meter")
    verbs = broadcast.add_subparsers(required=True, metavar="VERB")

    time = verbs.add_parser("time", help="set the meters' clocks, then read them back")
    time.add_argument("--no-read-back", action="store_true", help="broadcast only, and leave the rest to collection")
    tariffs = verbs.add_parser("calendar", help="write a tariff calendar, read it back and activate it")
    tariffs.add_argument("file", type=Path, metavar="FILE", help="the calendar, in TOML")
    tariffs.add_argument(
        "--meters", nargs="+", default=[], metavar="METER", help="only these: an id, or a name with * and ?"
    )
    tariffs.add_argument("--dry-run", action="store_true", help="show how the file is understood, and send nothing")
    withdraw = verbs.add_parser("withdraw", help="keep the last calendar from the meters that have not activated it")
    status = verbs.add_parser("status", help="show which meters have the last time and the last calendar")
    status.add_argument("--json", action="store_true")
    for verb, run in ((time, _time), (tariffs, _calendar), (withdraw, _withdraw), (status, _status)):
        if verb is not status:
            verb.add_argument("--watch", action="store_true", help="wait for the outcome; Ctrl-C leaves it running")
        orders.add_config(verb)
        verb.set_defaults(run=run)


async def _time(options: argparse.Namespace) -> None:
    await _order(settings.load(options.config), options.watch, "time", "time", not options.no_read_back)


async def _calendar(options: argparse.Namespace) -> None:
    config = settings.load(options.config)
    wanted = calendar.load(options.file, config.zone)
    if options.dry_run:
        _explain(wanted, config.zone)
        return
    parts = dump_parts(wanted.parts)
    await _order(config, options.watch, "calendar", "calendar", parts, wanted.activation, options.meters)


async def _withdraw(options: argparse.Namespace) -> None:
    await _order(settings.load(options.config), options.watch, "calendar", "withdraw")


async def _order(config: Settings, watch: bool, subject: str, *request: object) -> None:
    status, ticker = (await orders.ask(config.state_dir, "broadcast", *request))[subject], Ticker()
    if not watch:
        print(f"ordered for {len(status['meters'])} meters. Follow it with: dcu broadcast status")
        return
    while status and status["busy"]:
        ticker.show(_summary(status))
        await asyncio.sleep(orders.WATCH_INTERVAL)
        status = (await orders.ask_across_restart(config.state_dir, "broadcast", "status"))[subject]
    if not status:
        raise CommandError("the daemon has restarted, and does not resume a broadcast of the time; order it again")
    _show(subject, status, config.zone)
    if request == ("time", False):
        if not status["broadcast_to"]:
            raise CommandError("the time was not broadcast")
    elif lacking := sum(meter["state"] not in _GOOD for meter in status["meters"]):
        raise CommandError(f"{lacking} of {len(status['meters'])} meters are not as ordered")


async def _status(options: argparse.Namespace) -> None:
    config = settings.load(options.config)
    status = await orders.ask(config.state_dir, "broadcast", "status")
    if options.json:
        print_json(status)
        return
    for subject, own in status.items():
        if own:
            _show(subject, own, config.zone)
        else:
            print(f"{subject}: none has been ordered" + " since the daemon started" * (subject == "time"))


def _summary(status: dict[str, Any]) -> str:
    counts = Counter(meter["state"] for meter in status["meters"])
    return _PHASES.get(status.get("phase", "")) or ", ".join(f"{n} {state}" for state, n in sorted(counts.items()))


def _show(subject: str, status: dict[str, Any], zone: tzinfo) -> None:
    meters = sorted(status["meters"], key=lambda meter: (meter["state"] not in _GOOD, meter["meter"]))
    ordered = f"ordered by {status['who']} at {_when(status['ordered_at'], zone)}"
    if subject == "time":
        print(f"time: {ordered}, broadcast to {status['broadcast_to']} meters")
        head, cells = "OFFSET", ["-" if meter["offset"] is None else f"{meter['offset']:+d} s" for meter in meters]
    else:
        aims = {"write": "not to be activated yet", "withdraw": "withdrawn"}
        aim = aims.get(status["aim"]) or f"to be activated {_activation(status['activation'], zone)}"
        print(f"calendar {status['name']}".strip() + f": {aim}, {ordered}")
        head, cells = "BY", [meter["way"] or "-" for meter in meters]
    if meters:
        rows = [
            [meter["meter"], meter["state"], cell, meter["note"]] for meter, cell in zip(meters, cells, strict=True)
        ]
        print_table(["METER", "STATE", head, "NOTE"], rows)
        print(_summary(status))


def _explain(wanted: Calendar, zone: tzinfo) -> None:
    """From the values that would be sent, in which days have numbers instead of names."""
    parts = wanted.parts
    print(f"calendar {printable(parts[Part.NAME].value)}, to be activated {_activation(wanted.activation, zone)}")
    for number, switches in (day.value for day in parts[Part.DAYS].value):
        steps = (
            f"{at.value[0]:02}:{at.value[1]:02} tariff {n.value}" for at, _, n in (s.value for s in switches.value)
        )
        print(f"day {number.value}: {', '.join(steps)}")
    weeks = {name: days for name, *days in (week.value for week in parts[Part.WEEKS].value)}
    for _, start, week in (season.value for season in parts[Part.SEASONS].value):
        days = (f"{weekday[:3]} {day.value}" for weekday, day in zip(WEEKDAYS, weeks[week], strict=True))
        print(f"season from {_date(start.value)}, days: {', '.join(days)}")
    for _, date, number in (entry.value for entry in parts[Part.SPECIAL_DAYS].value):
        print(f"special day {_date(date.value)}: day {number.value}")
    print("bytes: " + ", ".join(f"{part} {len(axdr.encode(value))}" for part, value in parts.items()))


def _date(raw: bytes) -> str:
    stamp = DateTime.decode(raw.ljust(12, b"\xff"))
    month = datetime(2000, stamp.month or 1, 1).strftime("%B")  # noqa: DTZ001
    return f"{stamp.day} {month} {stamp.year or ''}".strip()


def _activation(time: int | None, zone: tzinfo) -> str:
    return "at once" if time is None else f"at {_when(time, zone)}"


def _when(time: int, zone: tzinfo) -> str:
    return datetime.fromtimestamp(time, zone).isoformat(" ")
