"""dcu export: the cached rows, or how complete they are, as CSV or JSON."""

import argparse
import contextlib
import csv
import json
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime
from decimal import Decimal
from fnmatch import fnmatchcase
from pathlib import Path
from typing import NamedTuple, TextIO

from dcu.cli import literals, render
from dcu.cli.common import CommandError, Commands, Exit, checked
from dcu.clock import Clock
from dcu.config import settings
from dcu.config.collection import Kind, parse_what
from dcu.config.settings import Settings
from dcu.dlms import axdr
from dcu.dlms.data import CONTAINERS, Data, printable
from dcu.dlms.obis import Obis
from dcu.dlms.selection import Column
from dcu.dlms.units import ScalerUnit
from dcu.meters.families import Families
from dcu.profiles import completeness
from dcu.profiles.cache import Catalogue, kind_of
from dcu.store import chunks, meters
from dcu.store.chunks import FOREVER
from dcu.store.database import Reader, StoreError, snapshot
from dcu.store.meters import MeterRecord
from dcu.store.profiles import ProfileRecord

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


class _Chosen(NamedTuple):
    meter: str
    profile: ProfileRecord

    @property
    def fields(self) -> dict[str, object]:
        return {"meter": self.meter, "device_id": self.profile.device_id, "profile": str(self.profile.obis)}


def register(commands: Commands) -> None:
    summary = "write the cached rows as CSV or JSON, whether or not the daemon is running"
    export = commands.add_parser("export", help=summary, description=summary)
    export.add_argument("--config", type=Path, required=True, metavar="FILE", help="the daemon's configuration")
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
    try:
        with snapshot(config.state_dir) as reader:
            catalogue = Catalogue(reader)
            picked = _pick_meters(reader, options.meter)
            chosen = _choose(picked, catalogue, config, options.profile)
            table = (_Days if options.completeness else _Rows)(catalogue, picked, chosen, config, start, end)
            with _output(options.output) as file:
                count = (_write_json if as_json else _write_csv)(table, file)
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
) -> list[_Chosen]:
    families, wired = Families(config), {entry.location: entry for entry in config.wired}
    chosen = []
    for name, record in picked.items():
        family = families.of(record.name, wired.get(record.location))
        for profile in sorted(catalogue.of(record.device_id), key=lambda profile: profile.obis):
            if {profile.obis, kind_of(profile.obis, family)} & set(wanted or [Kind.LOAD]):
                chosen.append(_Chosen(name, profile))
    return chosen


@dataclass
class _Table:
    _catalogue: Catalogue
    _meters: dict[str, MeterRecord]
    _chosen: list[_Chosen]
    _config: Settings
    _start: int | None
    _end: int | None


class _Days(_Table):
    def head(self) -> list[str]:
        return ["meter", "device_id", "profile", *completeness.Day._fields]

    def lines(self, *, flat: bool) -> Iterator[dict[str, object]]:
        now = int(Clock().now())
        for chosen in self._chosen:
            for day in completeness.by_day(
                self._catalogue, chosen.profile, self._config.zone, now, self._start, self._end
            ):
                yield chosen.fields | day._asdict() | {"day": day.day.isoformat()}
        # A meter that has never been read is the least complete of all, and must not drop out of the report.
        have_rows = {chosen.meter for chosen in self._chosen if chunks.span(self._catalogue.reader, chosen.profile.id)}
        for name, record in self._meters.items():
            if name not in have_rows:
                yield dict.fromkeys(self.head()) | {"meter": name, "device_id": record.device_id, "present": 0}


class _Rows(_Table):
    def head(self) -> list[str]:
        """Every column that any of the rows has."""
        used = dict.fromkeys(row.layout for chosen in self._chosen for row in self._rows(chosen))
        titles = (title for layout in used for title in self._titles(layout) if title)
        return ["meter", "device_id", "profile", "time", "collected", *dict.fromkeys(titles)]

    def lines(self, *, flat: bool) -> Iterator[dict[str, object]]:
        titles = {key: self._titles(key) for key in self._catalogue.layouts}
        for chosen in self._chosen:
            fields = chosen.fields
            for row in self._rows(chosen):
                layout = self._catalogue.layouts[row.layout]
                cells = zip(
                    titles[row.layout], layout.columns, layout.scalers, axdr.decode(row.encoded).value, strict=True
                )
                line = fields | {"time": self._iso(row.time), "collected": self._iso(row.collected)}
                if flat:
                    yield line | {title: _cell(data, scaler) for title, _, scaler, data in cells if title}
                else:
                    yield line | {
                        "values": [_entry(column, scaler, data) for title, column, scaler, data in cells if title]
                    }

    def _rows(self, chosen: _Chosen) -> Iterator[chunks.Row]:
        bounds = -FOREVER if self._start is None else self._start, FOREVER if self._end is None else self._end
        return chunks.between(self._catalogue.reader, chosen.profile.id, *bounds)

    def _titles(self, key: int) -> list[str | None]:
        """None for the row's time, which has its own field."""
        layout = self._catalogue.layouts[key]
        titles: list[str | None] = []
        for position, (column, scaler) in enumerate(zip(layout.columns, layout.scalers, strict=True)):
            title = render.column_title(column.obis, column.attribute, scaler.symbol if scaler else "")
            titles.append(
                None if position == layout.clock else f"{title} ({position + 1})" if title in titles else title
            )
        return titles

    def _iso(self, time: int) -> str:
        return datetime.fromtimestamp(time, self._config.zone).isoformat()


def _cell(data: Data, scaler: ScalerUnit | None) -> object:
    if scaler and (number := scaler.apply(data)) is not None and number.is_finite():
        return number
    return render.text(data) if data.type in CONTAINERS or isinstance(data.value, str | bool) else render.plain(data)


def _entry(column: Column, scaler: ScalerUnit | None, data: Data) -> dict[str, object]:
    value = render.json_number(scaler.apply(data) if scaler else None, data)
    return {
        "object": f"{column.class_id}/{column.obis}/{column.attribute}",
        "value": value,
        "unit": scaler.symbol if scaler else "",
    }


def _for_spreadsheets(value: object) -> object:
    """Text from a meter must not become a formula."""
    if isinstance(value, Decimal):
        return f"{value:f}"
    return f"'{value}" if isinstance(value, str) and value.lstrip(" ").startswith(_FORMULA_STARTS) else value


def _write_csv(table: _Days | _Rows, file: TextIO) -> int:
    writer, count = csv.DictWriter(file, table.head()), 0
    writer.writeheader()
    for count, line in enumerate(table.lines(flat=True), 1):  # noqa: B007
        writer.writerow({key: _for_spreadsheets(value) for key, value in line.items()})
    return count


def _write_json(table: _Days | _Rows, file: TextIO) -> int:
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
