"""Making a backup, whether or not the daemon runs. It blocks, so a daemon calls it in a thread."""

import contextlib
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from dcu import __version__
from dcu.config.settings import Settings
from dcu.files import read_at_most, write_streamed
from dcu.recovery import archive
from dcu.recovery.archive import BackupError
from dcu.recovery.owner import Owner
from dcu.recovery.places import DEVICE_KEY, OWN_WEB_CERTIFICATE, places
from dcu.recovery.rows import CHECKS
from dcu.security.vault import count_secrets
from dcu.store import tables
from dcu.store.database import FILE_NAME, SUSPECT, Damaged, Reader, StoreError, reading

SHORTEST_PASSPHRASE = 12
MOST_FILES, MOST_FILE_BYTES = 1024, 16 * 1024 * 1024
"""Beside the database, and for all of them together."""

ABOUT, FILE, FOLDER, TABLE, ROW = range(5)
"""The first value of a record. About comes first, then files and folders, then each table with its rows."""


@dataclass(slots=True)
class Contents:
    made_by: str = __version__
    made_at: int = 0
    files: list[str] = field(default_factory=list)
    rows: dict[str, int] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


def stream(settings: Settings, passphrase: str, now: float, contents: Contents) -> Iterator[bytes]:
    """One moment of the database, piece by piece. `contents` fills as it goes. Raises BackupError."""
    if len(passphrase) < SHORTEST_PASSPHRASE:
        raise BackupError(f"the passphrase guards every meter's keys; give at least {SHORTEST_PASSPHRASE} characters")
    contents.made_at = int(now)
    return archive.seal(_records(settings, contents), passphrase)


def save(settings: Settings, target: Path, passphrase: str, now: float) -> Contents:
    """Whole or not at all. It replaces nothing but an earlier backup. Raises BackupError."""
    contents = Contents()
    try:
        if os.path.lexists(target) and not _is_backup(target):
            raise BackupError(f"{target} is there and is not a backup; name a new file")
        write_streamed(target, stream(settings, passphrase, now, contents))
    except OSError as error:
        raise BackupError(f"cannot write {target}: {error.strerror}") from None
    return contents


def _is_backup(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(len(archive.MAGIC)) in (archive.MAGIC, b"")


def _records(settings: Settings, contents: Contents) -> Iterator[Sequence[object]]:
    owner, path = Owner.of(settings.state_dir), settings.state_dir / FILE_NAME
    try:
        with contextlib.ExitStack() as stack:
            with owner.acting():
                reader = stack.enter_context(reading(path))
                version = tables.version_of(reader)
            yield ABOUT, contents.made_by, contents.made_at, version
            yield from _files(settings, owner, reader, contents)
            for table in tables.tables(version).values():
                yield TABLE, table.name
                contents.rows[table.name] = 0
                for row in tables.sound_rows(reader, table, CHECKS):
                    contents.rows[table.name] += 1
                    yield ROW, *row
    except Damaged as error:
        advice = f"make an empty file {settings.state_dir / SUSPECT} and restart the daemon, which then salvages it"
        raise BackupError(f"{path} is damaged ({error}); {advice}") from None
    except StoreError as error:
        raise BackupError(f"no backup of {settings.state_dir} can be made: {error}") from None


def _files(settings: Settings, owner: Owner, reader: Reader, contents: Contents) -> list[Sequence[object]]:
    records: list[Sequence[object]] = []
    room = MOST_FILE_BYTES
    for setting, place in places(settings).items():
        path = place.path
        try:
            with owner.at(path / "*"):
                if setting == DEVICE_KEY and (unreadable := count_secrets(reader, path)[1]):
                    contents.warnings.append(f"{path} does not open {unreadable} of the stored secrets")
                names = [""]
                if place.suffixes and path.is_dir():
                    records.append((FOLDER, setting))
                    names = sorted(each.name for each in path.iterdir() if place.holds(each.name) and each.is_file())
                elif not path.exists():
                    if not (place.suffixes or setting == OWN_WEB_CERTIFICATE):
                        contents.warnings.append(f"{path} ({setting}) is not there")
                    continue
                for name in names:
                    content = read_at_most(path := place.path / name, room)
                    room -= len(content)
                    records.append((FILE, setting, name, content))
                    contents.files.append(str(path))
        except (OSError, ValueError) as error:
            raise BackupError(f"{path}: {getattr(error, 'strerror', error)}") from None
    if len(records) > MOST_FILES:
        raise BackupError(f"the configuration names more than {MOST_FILES} files")
    return records
