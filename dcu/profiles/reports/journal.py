"""A meter's own events: the cached rows of all its logs, with what its family says that their codes mean."""

import asyncio
import heapq
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

from dcu.config.collection import Kind
from dcu.dlms import axdr, showing
from dcu.dlms.data import INTEGERS, Type
from dcu.dlms.obis import Obis
from dcu.meters.family import LogRules
from dcu.meters.meter import Meter
from dcu.profiles.cache import Catalogue
from dcu.store import chunks
from dcu.store.chunks import Row

_EVENT_CODE = (96, 11)  # OBIS groups C and D
_CODE_TYPES = INTEGERS | {Type.ENUM}
_NO_RULES = LogRules("", {})


class MeterEvent(NamedTuple):
    time: int
    log: Obis
    log_name: str
    code: int | None
    """None in a log without codes."""
    meaning: str | None
    details: list[str]
    """The row's other columns."""


async def latest(catalogue: Catalogue, meter: Meter, most: int) -> list[tuple[Obis, Row]]:
    """Newest first, each with its log."""
    logs: list[Iterator[tuple[int, Obis, Row]]] = []
    for obis in meter.family.profiles.by_kind[Kind.EVENTS]:
        if profile := catalogue.find(meter.record.device_id, obis):
            logs.append(iter([(row.time, obis, row) for row in chunks.newest(catalogue.reader, profile.id, most)]))
            await asyncio.sleep(0)
    merged = islice(heapq.merge(*logs, key=lambda found: -found[0]), most)
    return [(obis, row) for _, obis, row in merged]


def explain(catalogue: Catalogue, meter: Meter, obis: Obis, row: Row) -> MeterEvent:
    rules = meter.family.logs.get(obis, _NO_RULES)
    layout, code, details = catalogue.layouts[row.layout], None, []
    cells = zip(layout.columns, layout.scalers, axdr.decode(row.encoded).value, strict=True)
    for position, (column, scaler, data) in enumerate(cells):
        if code is None and (column.obis.c, column.obis.d) == _EVENT_CODE and data.type in _CODE_TYPES:
            code = int(data.value)
        elif position != layout.clock:
            value = showing.scaled_text(data, scaler)
            details.append(f"{showing.column_title(column.obis, column.attribute, '')} = {value}")
    meaning = None if code is None else rules.meanings.get(code)
    return MeterEvent(row.time, obis, rules.name or str(obis), code, meaning, details)
