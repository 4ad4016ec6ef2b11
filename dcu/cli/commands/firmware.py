"""dcu firmware: updates of the meters, from the concentrator's own machine."""

import argparse
import asyncio
import base64
import shutil
import sys
from collections import Counter
from pathlib import Path
from typing import Any

from dcu.cli import orders
from dcu.cli.common import CommandError, Commands, Exit, Ticker, print_json, print_table, progress_bar
from dcu.config import settings
from dcu.files import read_at_most

_HEAD = ["METER", "VERSION", "STATUS", "PROGRESS", "NOTE"]


def register(commands: Commands) -> None:
    firmware = commands.add_parser("firmware", help="update the meters' firmware")
    verbs = firmware.add_subparsers(required=True, metavar="VERB")

    start = verbs.add_parser("start", help="send an image to some meters, or to all")
    start.add_argument("image", metavar="IMAGE", help="a file, or an http:// or https:// address")
    start.add_argument("--version", help="the image's: meters that have it are left alone, and the others must get it")
    status = verbs.add_parser("status", help="show each meter's latest update")
    abort = verbs.add_parser("abort", help="end the updates of some meters, or of all")
    for verb in (start, status, abort):
        orders.add_meters(verb, "an id, or a name with * and ?")
    for verb in (start, abort):
        verb.add_argument("--all", action="store_true", help="every meter on the list")
    for verb in (start, status):
        verb.add_argument("--watch", action="store_true", help="follow them to the end; Ctrl-C leaves them running")
    status.add_argument("--json", action="store_true")

    pause = verbs.add_parser("pause", help="send nothing more until resumed, even after a restart")
    resume = verbs.add_parser("resume", help="go on after a pause")
    for verb, run in ((start, _start), (status, _status), (abort, _abort), (pause, _pause), (resume, _pause)):
        orders.add_config(verb)
        verb.set_defaults(run=run, pausing=verb is pause)


async def _start(options: argparse.Namespace) -> None:
    config, names = settings.load(options.config), orders.chosen_meters(options)
    source, content = options.image.strip(), None
    if "://" not in source:
        try:
            content = base64.b64encode(read_at_most(Path(options.image), config.firmware.max_bytes)).decode()
        except ValueError as error:
            raise CommandError(f"{options.image}: {error}", Exit.USAGE) from None
        source = Path(options.image).name
    started = await orders.ask(config.state_dir, "firmware", "start", names, source, content, options.version)
    if options.watch:
        await _watch(config.state_dir, list(map(str, started)))
    else:
        print(f"updates started: {len(started)}. Follow them with: dcu firmware status --watch")


async def _abort(options: argparse.Namespace) -> None:
    state = settings.load(options.config).state_dir
    outcome = await orders.ask(state, "firmware", "abort", orders.chosen_meters(options))
    print(f"updates aborted: {outcome['aborted']}")
    if outcome["too_late"]:
        raise CommandError(f"too late for these, which are activating the image: {' '.join(outcome['too_late'])}")


async def _pause(options: argparse.Namespace) -> None:
    await orders.ask(settings.load(options.config).state_dir, "firmware", "pause", options.pausing)
    print("updates are paused; go on with: dcu firmware resume" if options.pausing else "updates go on")


async def _status(options: argparse.Namespace) -> None:
    state = settings.load(options.config).state_dir
    if options.watch and options.json:
        raise CommandError("--watch and --json do not go together", Exit.USAGE)
    status = await orders.ask(state, "firmware", "status", options.meters)
    running = [str(update["device_id"]) for update in status["updates"] if update["running"]]
    if options.json:
        print_json(status)
    elif options.watch and running:
        await _watch(state, running)
    else:
        _show(status)


def _row(update: dict[str, Any]) -> list[str]:
    note = update["note"] or (f"by {update['way']}" if update["way"] else update["source"])
    return [
        update["meter"],
        update["version"] or "-",
        update["status"].replace("_", " "),
        progress_bar(update["percent"]),
        note,
    ]


def _summary(status: dict[str, Any]) -> str:
    updates = status["updates"]
    counts = ", ".join(f"{n} {word.replace('_', ' ')}" for word, n in Counter(u["status"] for u in updates).items())
    done = sum(update["percent"] if update["running"] else 100 for update in updates) // max(len(updates), 1)
    return f"{progress_bar(done)}  {counts}" + "; PAUSED" * bool(status["paused"])


def _show(status: dict[str, Any]) -> None:
    if status["updates"]:
        print_table(_HEAD, list(map(_row, status["updates"])))
        print(_summary(status))
    else:
        print("no update has been ordered" + "; PAUSED" * status["paused"])


def _redraw(status: dict[str, Any], drawn: int) -> int:
    """As many bars as fit the terminal, the busiest first. Gives the number of lines."""
    columns, lines = shutil.get_terminal_size()
    updates = sorted(status["updates"], key=lambda update: (not update["way"], not update["running"]))
    rows = [_row(update) for update in updates[: max(lines - 2, 0)]]
    shown = [f"{meter:17} {bar}  {word:12}  {note}" for meter, _, word, bar, note in rows]
    shown.append(f"{'all':17} {_summary(status)}")
    print(_erasing(drawn) + "\n".join(line[: columns - 1] for line in shown), flush=True)
    return len(shown)


def _erasing(lines: int) -> str:
    return f"\x1b[{lines}A\x1b[J" if lines else ""


async def _watch(state: Path, device_ids: list[str]) -> None:
    """Anywhere but on a terminal, a line for each change."""
    drawn, ticker = 0, Ticker()
    while True:
        status = await orders.ask_across_restart(state, "firmware", "status", device_ids)
        if not any(update["running"] for update in status["updates"]):
            break
        if sys.stdout.isatty():
            drawn = _redraw(status, drawn)
        else:
            ticker.show(_summary(status))
        await asyncio.sleep(orders.WATCH_INTERVAL)
    print(_erasing(drawn), end="")
    _show(status)
    if failed := sum(update["status"] != "success" for update in status["updates"]):
        raise CommandError(f"{failed} of {len(status['updates'])} updates did not succeed")
