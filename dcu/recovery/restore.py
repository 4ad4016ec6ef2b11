"""Checking a backup, and restoring it. Both block; a daemon must have let go of its folder before it restores."""

import contextlib
import itertools
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path
from typing import IO, Any, NamedTuple

from dcu.dlms.data import printable
from dcu.files import write_whole
from dcu.recovery import archive, leap, placing, swap
from dcu.recovery.archive import BackupError
from dcu.recovery.backup import ABOUT, FILE, FOLDER, MOST_FILE_BYTES, MOST_FILES, ROW, TABLE, Contents
from dcu.recovery.leap import Outcome
from dcu.recovery.owner import Owner
from dcu.recovery.places import CONFIGURATION, DEVICE_KEY
from dcu.recovery.rows import CHECKS
from dcu.store.builder import building
from dcu.store.database import InUse, StoreError, locked
from dcu.store.schema import MIGRATIONS
from dcu.store.tables import Table, tables

_MALFORMED = "its content is not as dcu-gateway writes it"


class Restored(NamedTuple):
    contents: Contents
    state_dir: Path
    placed: list[Path]
    set_aside: list[Path]
    notes: list[str]


class _Reading:
    """The files are read at once, and the rows as they are taken."""

    def __init__(self, source: IO[bytes], passphrase: str) -> None:
        self._records = archive.unseal(source, passphrase)
        match next(self._records, None):
            case [kind, str(made_by), int(made_at), int(version)] if kind == ABOUT and version > 0:
                made_by = printable(made_by[:100].encode())
                self.contents, self.version = Contents(made_by, min(max(made_at, 0), 2**33)), version
            case _:
                raise BackupError(_MALFORMED)
        if self.version > len(MIGRATIONS):
            raise BackupError(f"it was made by dcu-gateway {made_by}, which is newer; install that version first")
        self.files: dict[tuple[str, str], bytes | None] = {}
        for record in self._records:
            match record:
                case [kind, str(setting), str(name), bytes(content)] if kind == FILE:
                    self.files[setting, name] = content
                    self.contents.files.append(f"{setting} {name}".strip())
                case [kind, str(setting)] if kind == FOLDER:
                    self.files[setting, ""] = None
                case _:
                    self._records = itertools.chain([record], self._records)
                    break
            if len(self.files) > MOST_FILES or sum(len(each or b"") for each in self.files.values()) > MOST_FILE_BYTES:
                raise BackupError(_MALFORMED)
        if not (self.files.get((CONFIGURATION, "")) and self.files.get((DEVICE_KEY, ""))):
            raise BackupError(_MALFORMED)

    def rows(self) -> Iterator[tuple[Table, list[Any]]]:
        known, table = tables(self.version), None
        for record in self._records:
            match record:
                case [kind, str(name)] if kind == TABLE and name in known:
                    table, self.contents.rows[name] = known[name], 0
                case [kind, *row] if kind == ROW and table and table.is_sound(row, CHECKS):
                    self.contents.rows[table.name] += 1
                    yield table, row
                case _:
                    raise BackupError(_MALFORMED)
        if self.contents.rows.keys() != known.keys():
            raise BackupError(_MALFORMED)


def made_at(contents: Contents) -> str:
    return f"{datetime.fromtimestamp(contents.made_at, UTC):%F %T} UTC"


def check(source: IO[bytes], passphrase: str) -> Contents:
    """Reads all of it, and changes nothing. Raises BackupError."""
    with _explained():
        backup = _Reading(source, passphrase)
        for _ in backup.rows():
            pass
    return backup.contents


def restore(
    source: IO[bytes],
    passphrase: str,
    config: Path,
    who: str,
    now: float,
    *,
    keep_config: bool = False,
    same_modem: bool = False,
) -> Restored:
    """Raises BackupError and ConfigError. Nothing has changed then, unless the message says so."""
    with _explained(), contextlib.ExitStack() as stack:
        backup = _Reading(source, passphrase)
        state_dir, targets, notes = placing.plan(config, backup.files, keep_config=keep_config)
        owner = Owner.of(state_dir)
        files = placing.Placing(owner)
        stack.callback(files.discard)
        files.make_folder(state_dir, is_state=True)
        with owner.acting():
            stack.enter_context(locked(state_dir))
            swap.finish(state_dir)
            stack.callback(_discard_draft, owner, state_dir)
            with building(swap.begin(state_dir), backup.version) as builder:
                if not all(itertools.starmap(builder.add, backup.rows())):
                    raise BackupError(_MALFORMED)
                story = f"{who} has restored the backup of {made_at(backup.contents)}"
                leap.prepare(builder, Outcome.PUT_BACK, story, counters_lost=False, new_network=not same_modem)
        for target in targets:
            files.draft(target)
        with owner.acting():
            write_whole(state_dir / swap.UNFINISHED, b"")
        with _explained("; the restore is half done, and the daemon will not start until it is run again"):
            set_aside = files.commit(now)
            with owner.acting():
                set_aside += filter(None, [swap.decide(state_dir, swap.BEFORE_RESTORE, now)])
    if backup.contents.rows["g3_members"] and not same_modem:
        notes.append("a new G3 network will be started; meters join it when they give up the old one, in a day or so")
    if now < backup.contents.made_at:
        notes.append("this unit's clock is behind the backup's; set it before the daemon starts")
    return Restored(backup.contents, state_dir, [target.path for target in targets], set_aside, notes)


def _discard_draft(owner: Owner, state_dir: Path) -> None:
    with owner.acting():
        swap.discard(state_dir)


@contextlib.contextmanager
def _explained(consequence: str = "") -> Iterator[None]:
    try:
        yield
    except InUse as error:
        raise BackupError(f"{error}; stop it first: systemctl stop dcu-gateway") from None
    except StoreError as error:
        raise BackupError(f"{error}{consequence}") from None
    except OSError as error:
        where = f"{error.filename}: " if error.filename else ""
        raise BackupError(f"{where}{error.strerror}{consequence}") from None
