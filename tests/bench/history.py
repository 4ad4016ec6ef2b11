"""63 days of rows for any number of meters, laid out in the database as 63 days of collection leave them."""

import contextlib
import functools
import sqlite3
from itertools import groupby

from dcu.dlms import axdr
from dcu.dlms.cosem import ClassId
from dcu.dlms.data import enum, structure, u8, u32
from dcu.dlms.obis import Obis
from dcu.dlms.selection import CLOCK_COLUMN, Column
from dcu.dlms.units import ScalerUnit
from dcu.lab.household import Household
from dcu.lab.models.base import registers
from dcu.profiles.layout import Layout
from dcu.store import chunks
from dcu.store.chunks import Row
from dcu.store.database import FILE_NAME, migrate
from dcu.store.schema import MIGRATIONS
from tests.support.collection import DAY, HOUR, WARSAW, stamp

DAYS, KINDS = 63, 20
LOAD_PROFILE = Obis(1, 0, 99, 1, 0)
ENERGIES = registers("1.8.0", "2.8.0", "3.8.0", "4.8.0", "1.8.1", "1.8.2")

_COLUMNS = CLOCK_COLUMN, Column(ClassId.DATA, Obis(0, 0, 96, 10, 1)), *ENERGIES
_SCALERS = None, None, *map(ScalerUnit.of, ("Wh", "Wh", "varh", "varh", "Wh", "Wh"))
_LOGS = {Obis(0, 0, 99, 98, n): Column(ClassId.DATA, Obis(0, 0, 96, 11, n)) for n in range(5)}
_BETWEEN_VISITS = 6 * HOUR

LAYOUTS = {
    LOAD_PROFILE: Layout(900, _COLUMNS, _SCALERS),
    Obis(1, 0, 99, 2, 0): Layout(DAY, _COLUMNS, _SCALERS),
    **{obis: Layout(0, (CLOCK_COLUMN, code), (None, None)) for obis, code in _LOGS.items()},
}


@functools.cache
def rows_of(kind, now):
    """By profile, the times and the rows. One kind has an outage each week, and one was last read a week ago."""
    household, imported, exported, load = Household(str(kind), WARSAW), 0, 0, []
    for slot in range((now - DAYS * DAY) // 900, (now - 7 * DAY * (kind == 1)) // 900):
        watts, time = household.watts(slot), 900 * (slot + 1)
        imported, exported = imported + max(watts, 0) // 4, exported + max(-watts, 0) // 4
        if kind != 2 or slot % 672 > 8:
            values = imported, exported, imported // 5, exported // 5, imported // 3, imported - imported // 3
            load.append((time, axdr.encode(structure(stamp(time), u8(0), *map(u32, values)))))
    log = [(time, axdr.encode(structure(stamp(time), enum(1 + n % 2)))) for n, (time, _) in enumerate(load[::60])]
    return dict(zip(LAYOUTS, [load, [row for row in load if row[0] % DAY == 0], *[log] * len(_LOGS)], strict=True))


def store(state_dir, profiles, now, before=chunks.FOREVER):
    """The rows of each kind are stored visit by visit, and their chunks are copied to the profiles in order of time."""
    models, copies = {}, []
    with contextlib.closing(sqlite3.connect(":memory:")) as scratch:
        migrate(scratch, 0, len(MIGRATIONS))
        for profile in profiles:
            kind, obis, layout = key = profile.device_id % KINDS, profile.obis, profile.layout
            if key not in models:
                rows = (
                    Row(time, layout, time - time % -_BETWEEN_VISITS, row) for time, row in rows_of(kind, now)[obis]
                )
                for _, visit in groupby((row for row in rows if row.time < before), lambda row: row.collected):
                    chunks.merge(scratch, profile.id, list(visit))
                query = "SELECT first, last, count, rows FROM chunks WHERE profile = ?"
                models[key] = scratch.execute(query, [profile.id]).fetchall()
            copies += [(profile.id, *chunk) for chunk in models[key]]
    copies.sort(key=lambda chunk: chunk[2] - chunk[2] % -_BETWEEN_VISITS)
    with contextlib.closing(sqlite3.connect(state_dir / FILE_NAME)) as database, database:
        database.execute("PRAGMA cache_size = -100000")
        database.executemany("INSERT INTO chunks (profile, first, last, count, rows) VALUES (?, ?, ?, ?, ?)", copies)
