"""The write-ahead log, which holds the latest changes."""

import contextlib
import sqlite3
from pathlib import Path

from dcu.store.database import FILE_NAME


def checkpoint(state_dir: Path) -> None:
    """Copies them into the database itself, if the disk allows, so that they outlast damage to the log."""
    with contextlib.suppress(sqlite3.Error), contextlib.closing(sqlite3.connect(state_dir / FILE_NAME)) as connection:
        connection.execute("PRAGMA wal_checkpoint")
