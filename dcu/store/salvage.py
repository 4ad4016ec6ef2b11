"""Taking what can still be read from a damaged database into a new one."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

from dcu.store.builder import Builder
from dcu.store.meters import MeterRecord
from dcu.store.pages import Pages, Record
from dcu.store.tables import BULK, Checks, Table, first_roots

_NAMES, _CHUNKS_BY_TIME = "sqlite_autoindex_meters_1", "chunks_by_time"
_PROFILE_DATA = ("layouts", "profiles", BULK)
_ROWS_PER_LOOK = 256
_UNREAD = "json_remove(state, '$.missing', '$.through', '$.newest', '$.entries', '$.read_at', '$.runs')"


class Salvage:
    def __init__(self, pages: Pages, builder: Builder, checks: Checks, has_room: Callable[[], bool]) -> None:
        """`has_room` is asked now and then while the profiles' rows are copied, which comes last."""
        self._pages = pages
        self._builder = builder
        self._checks = checks
        self._has_room = has_room
        self._bulk_rows = 0
        self._is_full = False
        self._roots = first_roots()
        for record in filter(None, pages.tree(1)):
            match record.values:
                case [_, str(name), _, int(root), _]:
                    self._roots[name] = root
        self._incomplete: set[str] = set()

    def run(self) -> list[str]:
        """Gives the tables that may have lost rows."""
        for table in self._builder.tables.values():
            for record in self._tree(table.name):
                if not (record and self._take(table, record)):
                    self._incomplete.add(table.name)
        names = list(self._tree(_NAMES))
        unread = self._profiles_with_losses()
        if self._incomplete:
            self._take_strays()
        self._recall_device_ids(names)
        self._tidy_profiles(unread)
        return sorted(self._incomplete)

    def _tree(self, name: str) -> Iterator[Record | None]:
        return self._pages.tree(self._roots.get(name, 0))

    def _take(self, table: Table, record: Record) -> bool:
        if table.name == BULK:
            self._is_full = self._is_full or (self._bulk_rows % _ROWS_PER_LOOK == 0 and not self._has_room())
            self._bulk_rows += 1
            if self._is_full:
                return False
        row = _row(table, record)
        return row is not None and table.is_sound(row, self._checks) and self._builder.add(table, row)

    def _take_strays(self) -> None:
        """Rows that were below a lost page are known by their form. None replaces a row that a tree has led to."""
        are_live = self._pages.skip_free_pages()
        for record in self._pages.strays():
            match [table for table in self._builder.tables.values() if table.fits(_row(table, record) or ())]:
                case [table] if table.name in self._incomplete and (are_live or table.name not in _PROFILE_DATA):
                    self._take(table, record)

    def _recall_device_ids(self, names: list[Record | None]) -> None:
        """The index of names is a second copy of what matters most. Such a meter is listed when it is next seen."""
        meters = self._builder.tables["meters"]
        for record in filter(None, names if "meters" in self._incomplete else ()):
            match record.values:
                case [bytes(name), int(device_id)]:
                    self._builder.add(meters, dataclasses.astuple(MeterRecord(device_id, name))[: len(meters.columns)])

    def _profiles_with_losses(self) -> set[int] | None:
        """By the index of chunks. None if that is damaged too, so that any may have."""
        found: set[int] | None = set()
        query = f"SELECT 1 FROM {BULK} WHERE id = ? AND profile = ? AND ? IN (first, last)"  # version 1 had the last
        for record in self._tree(_CHUNKS_BY_TIME) if BULK in self._incomplete else ():
            match record:
                case Record(None, [int(profile), int(time), int(key)]) if found is not None:
                    if not self._builder.connection.execute(query, (key, profile, time)).fetchone():
                        found.add(profile)
                case _:
                    found = None
        return found

    def _tidy_profiles(self, unread: set[int] | None) -> None:
        """Nothing may stay that an id given anew would lead to. What is lost counts as never read from the meter."""
        execute = self._builder.connection.execute
        if "layouts" in self._incomplete:
            self._incomplete.update(_PROFILE_DATA)
            execute("DELETE FROM layouts")
            execute("DELETE FROM profiles")
        execute("DELETE FROM profiles WHERE device_id NOT IN (SELECT device_id FROM meters)")
        execute(f"DELETE FROM {BULK} WHERE profile NOT IN (SELECT id FROM profiles)")
        for profile in [None] if unread is None else unread:
            execute(f"UPDATE profiles SET state = {_UNREAD} WHERE id = coalesce(?, id)", (profile,))


def _row(table: Table, record: Record) -> list[Any] | None:
    """A record has the key first if there is no row id, and a null in place of a column that is the row id."""
    rowid, values = record
    if table.has_rowid != (rowid is not None) or len(values) > len(table.columns):
        return None
    if table.has_rowid:
        columns = zip(table.columns, values, strict=False)
        return [rowid if column.key and value is None else value for column, value in columns]
    stored = sorted(table.columns, key=lambda column: column.key or len(table.columns) + 1)
    by_column = dict(zip(stored, values, strict=False))
    return [by_column.get(column) for column in table.columns[: len(values)]]
