"""dcu export: the cached rows, or how complete they are, as CSV or JSON."""

import argparse
import asyncio
import contextlib
import json
import sys
from collections.abc import Iterator
from fnmatch import fnmatchcase
from pathlib import Path
from typing import TextIO

from dcu import control
from dcu.cli import literals, orders
from dcu.cli.common import CommandError, Commands, Exit, add_verb, checked
from dcu.clock import Clock
from dcu.config import settings
from dcu.config.collection import Kind, parse_what
from dcu.config.settings import Settings
from dcu.dlms.data import printable
from dcu.dlms.obis import Obis
from dcu.meters.families import Families
from dcu.profiles.cache import Catalogue, kind_of
from dcu.profiles.reports.tables import Chosen, Days, Rows, write_csv
from dcu.store import meters
from dcu.store.database import Reader, StoreError, snapshot
from dcu.store.meters import MeterRecord

_COMMIT_PATIENCE = 10.0


def register(commands: Commands) -> None:
    summary = "write the cached rows as CSV or JSON, whether or not the daemon is running"
    export = add_verb(commands, "export", summary)
    orders.add_config(export)
    export.add_argument("--meter", action="append", metavar="METER", help="a name, with * and ?, or an id; repeatable")
    export.add_argument(
        "--profile",
        type=checked(parse_what),
        action="append",
        metavar="WHAT",
        help="load (the default), daily, billing, events, instantaneous, or an OBIS code; repeatable",
    )
    export.add_argument("--from", dest="start", metavar="TIME", help="ISO, in the configured zone, or an age: 2d")
    export.add_argument("--to", dest="end", metavar="TIME", help="both ends are included")
    export.add_argument("--completeness", action="store_true", help="a line for each meter and day instead of the rows")
    export.add_argument("--format", choices=["csv", "json"], help="csv, unless the output's name ends in .json")
    export.add_argument("--json", dest="format", action="store_const", const="json", help="the same as --format json")
    export.add_argument("-o", "--output", type=Path, metavar="FILE", help="instead of standard output")
    export.set_defaults(run=_export)


async def _export(options: argparse.Namespace) -> None:
    config = settings.load(options.config)
    try:
        start = int(literals.moment(options.start, config.zone).timestamp()) if options.start else None
        end = int(literals.moment(options.end, config.zone, is_end=True).timestamp()) if options.end else None
    except ValueError as error:
        raise CommandError(str(error), Exit.USAGE) from None
    if start and end and start > end:
        raise CommandError("--from is later than --to", Exit.USAGE)
    as_json = options.format == "json" or (not options.format and str(options.output).lower().endswith(".json"))
    with contextlib.suppress(control.NotRunning, control.Unanswered, control.Declined, TimeoutError):
        async with asyncio.timeout(_COMMIT_PATIENCE):  # rows wait for minutes to share a commit
            await control.call_daemon(config.state_dir, "commit")
    try:
        with snapshot(config.state_dir) as reader:
            catalogue = Catalogue(reader)
            picked = _pick_meters(reader, options.meter)
            chosen = _choose(picked, catalogue, config, options.profile)
            kind = Days if options.completeness else Rows
            table = kind(catalogue, picked, chosen, config.zone, int(Clock().now()), start, end)
            with _output(options.output) as file:
                count = _write_json(table, file) if as_json else sum(1 for _ in write_csv(table, file))
    except StoreError as error:
        raise CommandError(str(error)) from None
    if not count:
        print("dcu: nothing in the cache matches", file=sys.stderr)


def _pick_meters(reader: Reader, texts: list[str] | None) -> dict[str, MeterRecord]:
    names = {printable(record.name): record for record in meters.load(reader) if record.listed}
    picked = set() if texts else set(names)
    for text in texts or []:
        matching = {name for name in names if fnmatchcase(name.upper(), text.strip().upper())}
        matching = matching or {name for name, record in names.items() if str(record.device_id) == text.strip()}
        if not matching:
            raise CommandError(f"no meter on the list is called {text!r}", Exit.UNKNOWN_METER)
        picked |= matching
    return {name: names[name] for name in sorted(picked)}


def _choose(
    picked: dict[str, MeterRecord], catalogue: Catalogue, config: Settings, wanted: list[Kind | Obis] | None
) -> list[Chosen]:
    families, wired = Families(config), {entry.location: entry for entry in config.wired}
    chosen = []
    for name, record in picked.items():
        family = families.of(record.name, wired.get(record.location))
        for profile in sorted(catalogue.of(record.device_id), key=lambda profile: profile.obis):
            if {profile.obis, kind_of(profile.obis, family)} & set(wanted or [Kind.LOAD]):
                chosen.append(Chosen(name, profile))
    return chosen


def _write_json(table: Days | Rows, file: TextIO) -> int:
    """One array, with an element on each line."""
    count = 0
    file.write("[")
    for count, line in enumerate(table.lines(flat=False), 1):
        file.write(("\n" if count == 1 else ",\n") + json.dumps(line))
    file.write("\n]\n")
    return count


@contextlib.contextmanager
def _output(path: Path | None) -> Iterator[TextIO]:
    """A file takes the place of an earlier one only when it is whole."""
    if path is None:
        yield sys.stdout
        return
    is_special = path.exists() and not path.is_file()
    draft = path if is_special else path.with_name(f".{path.name}.part")
    try:
        with draft.open("w", encoding="utf-8", newline="") as file:
            yield file
        if not is_special:
            draft.replace(path)
    except OSError as error:
        raise CommandError(f"cannot write {path}: {error.strerror}") from None
    finally:
        if not is_special:
            draft.unlink(missing_ok=True)
