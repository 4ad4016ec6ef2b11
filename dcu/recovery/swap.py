"""Putting a new database in the place of the old, which is set aside, so that a power cut loses neither.

The new one is made in a draft folder. Renaming that folder decides the matter: from then on, whoever next takes the
state folder's lock finishes the swap. Everything here needs that lock, but for looking at what was set aside.
"""

import contextlib
import itertools
import os
import shutil
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

from dcu.files import sync_folder, write_whole
from dcu.store.database import FILE_NAME, RESTORED, SUSPECT, StoreError

DAMAGED, BEFORE_RESTORE = "damaged", "before-restore"
UNFINISHED = "restoring"
"""A file that is there while a restore has replaced some files and not yet the database."""

_DRAFT, _DECIDED = "incoming.draft", "incoming"
_ASIDE = "aside"
_PARTS = [f"{FILE_NAME}{ending}" for ending in ("-wal", "-shm", "-journal", "")]


class Copy(NamedTuple):
    folder: Path
    size: int


def unused_name(stem: Path, now: float) -> Path:
    """Also when the clock stands still."""
    name = f"{stem.name}-{datetime.fromtimestamp(now, UTC):%Y%m%dT%H%M%SZ}"
    names = itertools.chain([name], (f"{name}-{number}" for number in itertools.count(2)))
    return next(path for path in map(stem.with_name, names) if not os.path.lexists(path))


def copies(state_dir: Path, kind: str) -> list[Copy]:
    """The databases that were set aside."""
    found = []
    for folder in sorted(state_dir.glob(f"{kind}-*")):
        with contextlib.suppress(OSError):
            if sizes := [part.lstat().st_size for part in folder.iterdir()]:
                found.append(Copy(folder, sum(sizes)))
    return found


def begin(state_dir: Path) -> Path:
    """Where to make the new database."""
    discard(state_dir)
    (state_dir / _DRAFT).mkdir(mode=0o700)
    return state_dir / _DRAFT / FILE_NAME


def discard(state_dir: Path) -> None:
    """A draft that was not decided on."""
    shutil.rmtree(state_dir / _DRAFT, ignore_errors=True)


def decide(state_dir: Path, kind: str, now: float) -> Path | None:
    """Swaps, and gives the folder of the old database, if there was one."""
    aside = unused_name(state_dir / kind, now)
    write_whole(state_dir / _DRAFT / _ASIDE, aside.name.encode())
    (state_dir / _DRAFT).rename(state_dir / _DECIDED)
    sync_folder(state_dir)
    finish(state_dir)
    return aside if aside.exists() else None


def finish(state_dir: Path) -> None:
    """Each step can be repeated."""
    decided = state_dir / _DECIDED
    if not decided.exists():
        return
    if (decided / FILE_NAME).exists():
        aside = state_dir / Path((decided / _ASIDE).read_text()).name
        for part in _PARTS:
            if os.path.lexists(state_dir / part):
                aside.mkdir(mode=0o700, exist_ok=True)
                (state_dir / part).rename(aside / part)
                sync_folder(aside)
        write_whole(state_dir / RESTORED, b"")
        (decided / FILE_NAME).rename(state_dir / FILE_NAME)
    for marker in (SUSPECT, UNFINISHED):
        (state_dir / marker).unlink(missing_ok=True)
    sync_folder(state_dir)
    shutil.rmtree(decided)
    sync_folder(state_dir)


def settle(state_dir: Path) -> None:
    """Before the database is opened. Raises StoreError and OSError."""
    finish(state_dir)
    discard(state_dir)
    if os.path.lexists(state_dir / UNFINISHED):
        raise StoreError(f"a restore into {state_dir} was cut off, so its files do not match; run dcu restore again")
