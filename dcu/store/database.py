"""The database: one writer that commits in batches off the event loop, and reads that never wait for it."""

import asyncio
import contextlib
import fcntl
import logging
import os
import shutil
import sqlite3
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from dcu.store.schema import APPLICATION_ID, MIGRATIONS

log = logging.getLogger(__name__)

FILE_NAME = "dcu.sqlite"
RESTORED = "restored"
"""Whoever puts an earlier copy of the database into the state folder first makes a file of this name there."""
_LINGER = 2.0
_RETRY_DELAY = 10.0
_SHARED_MEMORY = 32 * 1024

Change = Callable[[sqlite3.Connection], object]
"""Runs in the writer's thread, so it uses only values that nothing else changes."""


class StoreError(Exception):
    pass


class Reader:
    """Sees what is committed."""

    def __init__(self, connection: sqlite3.Connection) -> None:
        self._reader = connection

    def query(self, sql: str, parameters: Sequence[object] | Mapping[str, object] = ()) -> list[Any]:
        try:
            return self._reader.execute(sql, parameters).fetchall()
        except sqlite3.Error as error:
            raise StoreError(f"cannot read the database: {error}") from None


@contextlib.contextmanager
def snapshot(state_dir: Path) -> Iterator[Reader]:
    """The database as it is now, whether or not a daemon is writing to it. Raises StoreError."""
    path = state_dir / FILE_NAME
    try:
        with path.open("rb"):
            connection = sqlite3.connect(f"{path.absolute().as_uri()}?mode=ro", uri=True, isolation_level=None)
    except OSError as error:
        raise StoreError(f"cannot read {path}: {error.strerror}") from None
    with contextlib.closing(connection):
        reader = Reader(connection)
        reader.query("BEGIN")
        if reader.query("PRAGMA application_id") + reader.query("PRAGMA user_version") != [
            (APPLICATION_ID,),
            (len(MIGRATIONS),),
        ]:
            raise StoreError(f"{path} was not written by this version of dcu-gateway; run dcu serve on it first")
        yield reader


class Database(Reader):
    def __init__(self, state_dir: Path) -> None:
        """Creates or migrates the database, and keeps other daemons out of it. Raises StoreError."""
        path = state_dir / FILE_NAME
        with contextlib.ExitStack() as opened:
            try:
                state_dir.mkdir(mode=0o700, parents=True, exist_ok=True)
                lock = os.open(path.with_suffix(".lock"), os.O_RDWR | os.O_CREAT, 0o600)
                opened.callback(os.close, lock)
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                self._writer = opened.enter_context(contextlib.closing(_connect(path)))
                _migrate(self._writer, path)
                super().__init__(opened.enter_context(contextlib.closing(_connect(path))))
            except BlockingIOError:
                raise StoreError(f"another dcu daemon is using {state_dir}") from None
            except OSError as error:
                raise StoreError(f"cannot use the state folder {state_dir}: {error.strerror}") from None
            except sqlite3.Error as error:
                # SQLite reports a full disk as an I/O error when it cannot make its shared-memory file.
                advice = "; the disk is full" if shutil.disk_usage(state_dir).free < _SHARED_MEMORY else ""
                raise StoreError(f"cannot open {path}: {error}{advice}") from None
            self._opened = opened.pop_all()
        self._state_dir = state_dir
        self._committing: dict[Hashable, Change] = {}
        self._thread = ThreadPoolExecutor(1, "database")
        self._deferred: dict[Hashable, Change] = {}
        self._next: asyncio.Future[str | None] | None = None
        self._current: asyncio.Future[str | None] | None = None
        self._timer: asyncio.TimerHandle | None = None
        self.failure: str | None = None
        """Why the last commit failed, if it did."""

    def defer(self, key: Hashable, change: Change, within: float = _LINGER) -> None:
        """Commits the change with the next batch, and keeps trying if that fails.

        It replaces a waiting change with the same key. Whoever makes up new keys must stop while `failure` is set.
        """
        self._deferred[key] = change
        self._commit_within(within)

    def withdraw(self, key: Hashable) -> None:
        """Drops a change that still waits."""
        self._deferred.pop(key, None)

    def is_pending(self, key: Hashable) -> bool:
        return key in self._deferred or key in self._committing

    def used_bytes(self) -> int:
        pages, free, size = (
            self.query(f"PRAGMA {name}")[0][0] for name in ("page_count", "freelist_count", "page_size")
        )
        return int((pages - free) * size)

    def free_bytes(self) -> int:
        """On the disk."""
        return shutil.disk_usage(self._state_dir).free

    async def flush(self) -> bool:
        """Commits now, and says whether every change so far is on disk."""
        if self._deferred:
            self._next = outcome = self._next or asyncio.get_running_loop().create_future()
            self._start_commit()
        elif self._current:
            outcome = self._current
        else:
            return True
        return await asyncio.shield(outcome) is None

    async def close(self) -> None:
        await self.flush()
        if self._timer:
            self._timer.cancel()
        self._thread.shutdown()
        self._opened.close()

    def _commit_within(self, delay: float) -> None:
        loop = asyncio.get_running_loop()
        if self._timer is None or loop.time() + delay < self._timer.when():
            if self._timer:
                self._timer.cancel()
            self._timer = loop.call_later(delay, self._start_commit)

    def _start_commit(self) -> None:
        if self._timer:
            self._timer.cancel()
            self._timer = None
        if self._current or not self._deferred:
            return
        loop = asyncio.get_running_loop()
        self._committing, self._deferred = self._deferred, {}
        self._current, self._next = self._next or loop.create_future(), None
        commit = loop.run_in_executor(self._thread, self._commit, self._committing.values())
        commit.add_done_callback(lambda _: self._committed(commit.result()))

    def _commit(self, changes: Iterable[Change]) -> str | None:
        try:
            with self._writer:
                self._writer.execute("BEGIN IMMEDIATE")
                for change in changes:
                    change(self._writer)
        except Exception as error:  # whatever it is, those who wait must hear of it
            return str(error)
        return None

    def _committed(self, failure: str | None) -> None:
        if failure and not self.failure:
            log.error("cannot write to the database: %s; changes are kept in memory meanwhile", failure)
        elif self.failure and not failure:
            log.info("the database can be written again")
        self.failure = failure
        assert self._current is not None
        self._current.set_result(failure)
        self._current = None
        if failure:
            self._deferred = self._committing | self._deferred
        self._committing = {}
        if self._next:
            self._start_commit()
        elif self._deferred and (failure or not self._timer):
            self._commit_within(_RETRY_DELAY if failure else _LINGER)


def _connect(path: Path) -> sqlite3.Connection:
    return sqlite3.connect(path, isolation_level=None, check_same_thread=False)


def _migrate(connection: sqlite3.Connection, path: Path) -> None:
    [version] = connection.execute("PRAGMA user_version").fetchone()
    [owner] = connection.execute("PRAGMA application_id").fetchone()
    if owner != APPLICATION_ID and connection.execute("SELECT 1 FROM sqlite_master").fetchone():
        raise StoreError(f"{path} is another program's database; choose another state_dir")
    if version > len(MIGRATIONS):
        raise StoreError(f"{path} was written by a newer version of dcu-gateway; install that version again")
    connection.execute("PRAGMA journal_mode = WAL")
    connection.execute("PRAGMA synchronous = FULL")  # in WAL mode anything less loses commits when power fails
    connection.execute("PRAGMA secure_delete = FAST")  # a key that is replaced does not linger in its page
    for number, script in enumerate(MIGRATIONS[version:], version + 1):
        connection.executescript(
            f"BEGIN; {script} PRAGMA user_version = {number}; PRAGMA application_id = {APPLICATION_ID}; COMMIT;"
        )
