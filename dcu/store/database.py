"""The database: one writer that commits in batches off the event loop, and reads that never wait for it."""

import asyncio
import contextlib
import errno
import fcntl
import logging
import os
import shutil
import sqlite3
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from dcu.files import write_whole
from dcu.store.schema import APPLICATION_ID, MIGRATIONS

log = logging.getLogger(__name__)

FILE_NAME = "dcu.sqlite"
RESTORED = "restored"
"""Whoever puts an earlier copy of the database into the state folder first makes a file of this name there."""
SUSPECT = "suspect"
"""With a file of this name in the state folder, the next start checks the whole database."""
LINGER = 2.0
_RETRY_DELAY = 10.0
_WAL_TO_KEEP = 8 * 1024 * 1024
_FEWEST_IN_WAL, _MOST_IN_WAL = 1000, 4000  # pages
_CACHE_KIB = 512  # the kernel caches the file too, and can give that memory back
_SHARED_MEMORY = 32 * 1024

Change = Callable[[sqlite3.Connection], object]
"""Runs in the writer's thread, so it uses only values that nothing else changes."""


class StoreError(Exception):
    pass


class Damaged(StoreError):
    """The file is at fault, and neither the disk's room nor our rights."""


class InUse(StoreError):
    pass


def _is_damage(error: Exception) -> bool:
    code = getattr(error, "sqlite_errorcode", 0) & 0xFF
    is_garbled = str(error).startswith(("Could not decode to UTF-8", "unsupported file format"))
    codes = sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_TOOBIG  # no row of ours is near the limit
    return code in codes or is_garbled or isinstance(error, Damaged)


class Reader:
    """Sees what is committed."""

    def __init__(self, connection: sqlite3.Connection) -> None:
        self._reader = connection

    def query(self, sql: str, parameters: Sequence[object] | Mapping[str, object] = ()) -> list[Any]:
        try:
            return self._reader.execute(sql, parameters).fetchall()
        except (sqlite3.Error, UnicodeDecodeError) as error:
            raise self.failed(error) from None

    def stream(self, sql: str) -> Iterator[Any]:
        try:
            for row in self._reader.execute(sql):  # noqa: UP028 - that would close the cursor after its connection
                yield row
        except (sqlite3.Error, UnicodeDecodeError) as error:
            raise self.failed(error) from None

    @contextlib.contextmanager
    def one_view(self) -> Iterator[None]:
        """Meanwhile queries share one lock and see no new commit, so nothing may be awaited."""
        self._reader.execute("BEGIN")  # it touches no file
        try:
            yield
        finally:
            self._reader.rollback()

    def failed(self, error: Exception) -> StoreError:
        """What to raise for it. No message quotes a garbled text, which may be anything."""
        if isinstance(error, UnicodeDecodeError) or _is_damage(error):
            return Damaged(f"cannot read the database: {str(error).partition(' with text')[0][:200]}")
        return StoreError(f"cannot read the database: {error}")


@contextlib.contextmanager
def locked(state_dir: Path) -> Iterator[None]:
    """Keeps daemons out of the folder. Raises InUse and OSError."""
    lock = os.open((state_dir / FILE_NAME).with_suffix(".lock"), os.O_RDWR | os.O_CREAT, 0o600)
    try:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InUse(f"another dcu daemon is using {state_dir}") from None
        yield
    finally:
        os.close(lock)


@contextlib.contextmanager
def reading(path: Path, *, at_rest: bool = False) -> Iterator[Reader]:
    """One state of the file, which stays as it is. If nobody writes it, `at_rest` leaves no WAL. Raises StoreError."""
    try:
        path.stat()  # not opened: closing it again would end the locks of a daemon in this process
        if not os.access(path, os.R_OK, effective_ids=True):
            raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))
        uri = f"{path.absolute().as_uri()}?mode=ro&immutable={at_rest:d}"
        connection = sqlite3.connect(uri, uri=True, isolation_level=None, check_same_thread=False)
    except (OSError, sqlite3.Error) as error:
        raise StoreError(f"cannot read {path}: {getattr(error, 'strerror', error)}") from None
    with contextlib.closing(connection):
        reader = Reader(connection)
        reader.query("BEGIN")
        yield reader


@contextlib.contextmanager
def snapshot(state_dir: Path) -> Iterator[Reader]:
    """The database as it is now, whether or not a daemon is writing to it. Raises StoreError."""
    path = state_dir / FILE_NAME
    with reading(path) as reader:
        if reader.query("PRAGMA application_id") + reader.query("PRAGMA user_version") != [
            (APPLICATION_ID,),
            (len(MIGRATIONS),),
        ]:
            raise StoreError(f"{path} was not written by this version of dcu-gateway; run dcu serve on it first")
        yield reader


class Database(Reader):
    def __init__(self, state_dir: Path, prepare: Callable[[], None] = lambda: None) -> None:
        """Keeps other daemons out, calls `prepare`, and creates or migrates the database. Raises StoreError."""
        path = state_dir / FILE_NAME
        with contextlib.ExitStack() as opened:
            try:
                state_dir.mkdir(mode=0o700, parents=True, exist_ok=True)
                opened.enter_context(locked(state_dir))
                prepare()
                opened.callback(_remove_if_empty, path)
                self._writer = opened.enter_context(contextlib.closing(_connect(path)))
                _migrate(self._writer, path)
                super().__init__(opened.enter_context(contextlib.closing(_connect(path))))
                for connection in (self._writer, self._reader):
                    connection.execute(f"PRAGMA cache_size = -{_CACHE_KIB}")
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
        self.on_damage: Callable[[], None] = lambda: None
        """Called once, when damage has shown and the next start is sure to look into it."""
        self._damage: str | None = None
        self._is_suspect = False

    def failed(self, error: Exception) -> StoreError:
        if isinstance(failure := super().failed(error), Damaged):
            self._suspect(str(failure))
        return failure

    def defer(self, key: Hashable, change: Change, within: float = LINGER) -> None:
        """Commits the change with the next batch, and keeps trying if that fails.

        It replaces a waiting change with the same key. Whoever makes up new keys must stop while `failure` is set.
        """
        self._deferred[key] = change
        self._commit_within(within)

    def withdraw(self, key: Hashable) -> None:
        """Drops a change that still waits."""
        self._deferred.pop(key, None)

    @property
    def is_idle(self) -> bool:
        return not (self._deferred or self._committing)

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
                _space_checkpoints(self._writer)
        except Exception as error:  # whatever it is, those who wait must hear of it
            self._damage = str(error) if _is_damage(error) else None
            return str(error)
        return None

    def _suspect(self, damage: str) -> None:
        if not self._is_suspect:
            self._is_suspect = True
            log.error("the database is damaged: %s", damage)
            try:
                write_whole(self._state_dir / SUSPECT, b"")
            except OSError as error:
                log.error("it cannot be marked for repair: %s", error.strerror)
            else:
                self.on_damage()

    def _committed(self, failure: str | None) -> None:
        if failure and not self.failure:
            log.error("cannot write to the database: %s; changes are kept in memory meanwhile", failure)
        elif self.failure and not failure:
            log.info("the database can be written again")
        self.failure = failure
        if self._damage:
            self._suspect(self._damage)
        assert self._current is not None
        self._current.set_result(failure)
        self._current = None
        if failure:
            self._deferred = self._committing | self._deferred
        self._committing = {}
        if self._next:
            self._start_commit()
        elif self._deferred and (failure or not self._timer):
            self._commit_within(_RETRY_DELAY if failure else LINGER)


def _space_checkpoints(connection: sqlite3.Connection) -> None:
    """Each run of collection changes the same pages, and a checkpoint writes them once for all runs in the WAL."""
    [pages] = connection.execute("PRAGMA page_count").fetchone()
    connection.execute(f"PRAGMA wal_autocheckpoint = {min(max(pages // 6, _FEWEST_IN_WAL), _MOST_IN_WAL)}").fetchone()


def _remove_if_empty(path: Path) -> None:
    """A first start that failed must not leave what looks like a database that has lost everything."""
    with contextlib.suppress(OSError):
        if not path.stat().st_size:
            path.unlink()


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
    connection.execute(f"PRAGMA journal_size_limit = {_WAL_TO_KEEP}")  # or it stays as large as it has ever been
    connection.execute("PRAGMA secure_delete = FAST")  # a key that is replaced does not linger in its page
    migrate(connection, version, len(MIGRATIONS))


def migrate(connection: sqlite3.Connection, version: int, wanted: int) -> None:
    for number, script in enumerate(MIGRATIONS[version:wanted], version + 1):
        connection.executescript(
            f"BEGIN; {script} PRAGMA user_version = {number}; PRAGMA application_id = {APPLICATION_ID}; COMMIT;"
        )
