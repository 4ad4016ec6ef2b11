"""The cached rows, or how complete they are, as lines of a table."""

import csv
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime, tzinfo
from decimal import Decimal
from typing import NamedTuple, TextIO

from dcu.dlms import axdr, showing
from dcu.dlms.data import CONTAINERS, Data
from dcu.dlms.selection import Column
from dcu.dlms.units import ScalerUnit
from dcu.profiles.cache import Catalogue
from dcu.profiles.reports import completeness
from dcu.store import chunks
from dcu.store.chunks import FOREVER
from dcu.store.meters import MeterRecord
from dcu.store.profiles import ProfileRecord

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


class Chosen(NamedTuple):
    meter: str
    profile: ProfileRecord

    @property
    def fields(self) -> dict[str, object]:
        return {"meter": self.meter, "device_id": self.profile.device_id, "profile": str(self.profile.obis)}


@dataclass
class _Table:
    _catalogue: Catalogue
    _meters: dict[str, MeterRecord]
    _chosen: list[Chosen]
    _zone: tzinfo
    _now: int
    _start: int | None
    _end: int | None


class Days(_Table):
    """A line for each profile and day, saying how complete it is."""

    def head(self) -> list[str]:
        return ["meter", "device_id", "profile", *completeness.Day._fields]

    def lines(self, *, flat: bool) -> Iterator[dict[str, object]]:
        for chosen in self._chosen:
            for day in completeness.by_day(
                self._catalogue, chosen.profile, self._zone, self._now, self._start, self._end
            ):
                yield chosen.fields | day._asdict() | {"day": day.day.isoformat()}
        # A meter that has never been read is the least complete of all, and must not drop out of the report.
        have_rows = {chosen.meter for chosen in self._chosen if chunks.span(self._catalogue.reader, chosen.profile.id)}
        for name, record in self._meters.items():
            if name not in have_rows:
                yield dict.fromkeys(self.head()) | {"meter": name, "device_id": record.device_id, "present": 0}


class Rows(_Table):
    """A line for each row, with its values scaled."""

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

    def _rows(self, chosen: Chosen) -> Iterator[chunks.Row]:
        bounds = -FOREVER if self._start is None else self._start, FOREVER if self._end is None else self._end
        return chunks.between(self._catalogue.reader, chosen.profile.id, *bounds)

    def _titles(self, key: int) -> list[str | None]:
        """None for the row's time, which has its own field."""
        layout = self._catalogue.layouts[key]
        titles: list[str | None] = []
        for position, (column, scaler) in enumerate(zip(layout.columns, layout.scalers, strict=True)):
            title = showing.column_title(column.obis, column.attribute, scaler.symbol if scaler else "")
            titles.append(
                None if position == layout.clock else f"{title} ({position + 1})" if title in titles else title
            )
        return titles

    def _iso(self, time: int) -> str:
        return datetime.fromtimestamp(time, self._zone).isoformat()


def _cell(data: Data, scaler: ScalerUnit | None) -> object:
    if scaler and (number := scaler.apply(data)) is not None and number.is_finite():
        return number
    return showing.text(data) if data.type in CONTAINERS or isinstance(data.value, str | bool) else showing.plain(data)


def _entry(column: Column, scaler: ScalerUnit | None, data: Data) -> dict[str, object]:
    value = showing.scaled_for_json(data, scaler)
    return {
        "object": f"{column.class_id}/{column.obis}/{column.attribute}",
        "value": value,
        "unit": scaler.symbol if scaler else "",
    }


def for_spreadsheets(value: object) -> object:
    """Text from a meter must not become a formula."""
    if isinstance(value, Decimal):
        return f"{value:f}"
    return f"'{value}" if isinstance(value, str) and value.lstrip(" ").startswith(_FORMULA_STARTS) else value


def write_csv(table: Days | Rows, file: TextIO) -> Iterator[None]:
    """Pauses after each line but the head."""
    writer = csv.DictWriter(file, table.head(), extrasaction="ignore")
    writer.writeheader()
    for line in table.lines(flat=True):
        writer.writerow({key: for_spreadsheets(value) for key, value in line.items()})
        yield
