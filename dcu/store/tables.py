"""Whole tables, whichever the schema has: what their rows look like, and checking them."""

import contextlib
import functools
import sqlite3
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from dcu.store.database import Damaged, Reader, StoreError, migrate
from dcu.store.schema import APPLICATION_ID, MIGRATIONS

BULK = "chunks"
"""The one table that can be large."""

Checks = Mapping[str, Callable[..., object]]
"""By table. Each gets a row's values, and raises anything if they make no sense."""

_TYPES: dict[str, tuple[type, ...]] = {"INTEGER": (int, float), "REAL": (int, float), "TEXT": (str,), "BLOB": (bytes,)}
_TABLES = "SELECT name, rootpage FROM sqlite_master WHERE type = 'table' AND name NOT LIKE 'sqlite%' ORDER BY rowid"


class Column(NamedTuple):
    name: str
    type: str
    required: bool
    key: int
    """Its place in the primary key, from 1."""

    def takes(self, value: object) -> bool:
        return not self.required if value is None else isinstance(value, _TYPES.get(self.type, object))


class Table(NamedTuple):
    name: str
    columns: list[Column]
    has_rowid: bool
    fitting: set[tuple[type, ...]]
    """The types of rows that were found to fit."""

    def fits(self, row: Sequence[object]) -> bool:
        return len(row) == len(self.columns) and all(map(Column.takes, self.columns, row))

    def is_sound(self, row: Sequence[object], checks: Checks) -> bool:
        """SQLite has no checksums, so a changed byte inside a row shows only here."""
        if self.name not in checks:
            return True
        try:
            checks[self.name](*row)
        except Exception:  # whatever the row would do to the daemon
            return False
        if (types := tuple(map(type, row))) not in self.fitting:
            if not all(map(Column.takes, self.columns, row)):
                return False
            self.fitting.add(types)
        return True


@contextlib.contextmanager
def _template(version: int) -> Iterator[Reader]:
    with contextlib.closing(sqlite3.connect(":memory:", isolation_level=None)) as connection:
        migrate(connection, 0, version)
        yield Reader(connection)


def _columns(reader: Reader, table: str) -> list[Column]:
    rows = reader.query('SELECT name, upper(type), "notnull", pk FROM pragma_table_info(?)', [table])
    return list(map(Column._make, rows))


@functools.cache
def tables(version: int) -> dict[str, Table]:
    """As that version of the schema has them, with the large one last."""
    with _template(version) as reader:
        keyed = "SELECT 1 FROM pragma_index_info(?)"  # only a table without row ids is an index too
        names = sorted((name for name, _ in reader.query(_TABLES)), key=lambda name: name == BULK)
        return {name: Table(name, _columns(reader, name), not reader.query(keyed, [name]), set()) for name in names}


def first_roots() -> dict[str, int]:
    """The tables and indexes of the first version start on the same pages in every database."""
    with _template(1) as reader:
        return dict(reader.query("SELECT name, rootpage FROM sqlite_master"))


def version_of(reader: Reader) -> int:
    """Raises StoreError for a database that is not ours to read."""
    reader.query("SELECT count(*) FROM sqlite_master")  # the next two also answer for a file that is cut short
    [(version,)], [(owner,)] = reader.query("PRAGMA user_version"), reader.query("PRAGMA application_id")
    if owner != APPLICATION_ID:
        raise StoreError("it is not a database of dcu-gateway")
    if version > len(MIGRATIONS):
        raise StoreError("it was written by a newer version of dcu-gateway")
    if version < 1:
        raise Damaged("it names no version")
    return int(version)


def sound_rows(reader: Reader, table: Table, checks: Checks) -> Iterator[Sequence[Any]]:
    """Raises Damaged at the first that is not."""
    if _columns(reader, table.name) != table.columns:
        raise Damaged(f"the table {table.name} has lost its form")
    for row in reader.stream(f'SELECT * FROM "{table.name}"'):
        if not table.is_sound(row, checks):
            raise Damaged(f"a row of the table {table.name} is garbled")
        yield row


def verify(reader: Reader, checks: Checks, *, whole: bool) -> None:
    """Unless `whole`, it reads little more than a start does anyway. Raises Damaged, and StoreError if it cannot."""
    chosen = [table for table in tables(version_of(reader)).values() if whole or table.name != BULK]
    for table in chosen:
        for _ in sound_rows(reader, table, checks):
            pass
    if not whole:
        reader.query(f"SELECT (SELECT max(id) FROM {BULK}), (SELECT max(profile) FROM {BULK})")
    for scope in ["1"] if whole else [f"'{table.name}'" for table in chosen]:
        if (verdict := reader.query(f"PRAGMA integrity_check({scope})")[0][0]) != "ok":
            raise Damaged(verdict.removeprefix("*** in database main ***\n").partition("\n")[0])
