"""Making a new database from rows: those of a backup, or those that were salvaged."""

import contextlib
import json
import os
import sqlite3
from collections.abc import Iterator, Sequence
from pathlib import Path

from dcu.store.database import StoreError, migrate
from dcu.store.tables import Table, tables


class Builder:
    def __init__(self, connection: sqlite3.Connection, version: int) -> None:
        self.connection = connection
        self.tables = tables(version)
        self._statements: dict[tuple[str, int], str] = {}

    def add(self, table: Table, row: Sequence[object]) -> bool:
        """Whether the table takes it. A row from before a column was added is short."""
        if not 0 < len(row) <= len(table.columns):
            return False
        if (key := (table.name, len(row))) not in self._statements:
            names = ", ".join(f'"{column.name}"' for column in table.columns[: len(row)])
            self._statements[key] = f'INSERT INTO "{table.name}" ({names}) VALUES ({", ".join("?" * len(row))})'
        try:
            self.connection.execute(self._statements[key], row)
        except sqlite3.IntegrityError:
            return False
        return True

    def put_value(self, name: str, value: object) -> None:
        self.connection.execute("INSERT OR REPLACE INTO named_values VALUES (?, ?)", (name, json.dumps(value)))


@contextlib.contextmanager
def building(path: Path, version: int) -> Iterator[Builder]:
    """The file is whole and on disk if this ends well, and of no use otherwise. Raises StoreError and OSError."""
    descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
    try:
        with contextlib.closing(sqlite3.connect(path, isolation_level=None)) as connection:
            # Without any journal, SQLite does not promise to undo a row that breaks a constraint.
            connection.executescript("PRAGMA journal_mode = MEMORY; PRAGMA synchronous = OFF;")
            migrate(connection, 0, version)
            connection.execute("BEGIN")
            for name in tables(version):
                connection.execute(f'DELETE FROM "{name}"')
            yield Builder(connection, version)
            connection.execute("COMMIT")
        os.fsync(descriptor)
    except sqlite3.Error as error:
        raise StoreError(f"cannot write a new database: {error}") from None
    finally:
        os.close(descriptor)
