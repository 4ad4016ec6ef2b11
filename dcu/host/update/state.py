"""Root's dealings with the daemon's state folder, in which any name may be a link to somewhere else."""

import contextlib
import errno
import os
import shutil
import stat
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from dcu.files import sync_folder

BUNDLE = "update.tgz"
"""Where the daemon leaves a bundle for the root helper."""

_DATABASE = "dcu.sqlite"
_SAVED = "device.key", _DATABASE, f"{_DATABASE}-wal"
_SIDE_FILES = f"{_DATABASE}-wal", f"{_DATABASE}-shm", f"{_DATABASE}-journal"
_MARKER = "restored"
"""Has the daemon move its frame counters, ids and sequences past any that the other version may have used."""
_SALVAGED = "incoming"
"""A database that the other version was about to swap in, which the next start would go on with."""
_DRAFT = ".rollback"
_CHUNK = 256 * 1024


@contextlib.contextmanager
def _entered(state_dir: Path) -> Iterator[int]:
    folder = os.open(state_dir, os.O_RDONLY | os.O_DIRECTORY)
    try:
        yield folder
    finally:
        os.close(folder)


@contextlib.contextmanager
def _opened(folder: int, name: str) -> Iterator[BinaryIO]:
    """Only a plain file of the folder's owner: a hard link to another's would lend him root's eyes."""
    refusal = OSError(errno.EPERM, f"{name} is not a plain file of the state folder's owner")
    if not stat.S_ISREG(os.stat(name, dir_fd=folder, follow_symlinks=False).st_mode):
        raise refusal
    with os.fdopen(os.open(name, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK, dir_fd=folder), "rb") as file:
        about = os.fstat(file.fileno())
        if not stat.S_ISREG(about.st_mode) or about.st_uid != os.fstat(folder).st_uid:
            raise refusal
        yield file


def copy_out(state_dir: Path, name: str, target: Path, limit: int) -> None:
    """Raises OSError."""
    with _entered(state_dir) as folder, _opened(folder, name) as source, target.open("wb") as copy:
        while chunk := source.read(_CHUNK):
            if copy.tell() + len(chunk) > limit:
                raise OSError(errno.EFBIG, f"{name} is larger than {limit} bytes")
            copy.write(chunk)
        copy.flush()
        os.fsync(copy.fileno())


def size(state_dir: Path) -> int:
    return sum((state_dir / name).lstat().st_size for name in _SAVED if os.path.lexists(state_dir / name))


def save(state_dir: Path, target: Path) -> None:
    """While no daemon runs. Raises OSError."""
    target.mkdir(mode=0o700, exist_ok=True)
    limit = size(state_dir)
    for name in _SAVED:
        if os.path.lexists(state_dir / name) and (name != "device.key" or not (state_dir / name).is_symlink()):
            copy_out(state_dir, name, target / name, limit)
    sync_folder(target)
    sync_folder(target.parent)


def restore(source: Path, state_dir: Path) -> None:
    """While no daemon runs. If it is cut off, it can be done again. Raises OSError."""
    with _entered(state_dir) as folder:
        _put(folder, _MARKER, Path(os.devnull))
        shutil.rmtree(_SALVAGED, ignore_errors=True, dir_fd=folder)  # it follows no link
        for name in _SIDE_FILES:
            _remove(folder, name)
        for name in _SAVED:
            if (source / name).exists():
                _put(folder, name, source / name)


def _remove(folder: int, name: str) -> None:
    with contextlib.suppress(FileNotFoundError):
        os.unlink(name, dir_fd=folder)


def _put(folder: int, name: str, source: Path) -> None:
    _remove(folder, _DRAFT)
    owner = os.fstat(folder)
    descriptor = os.open(_DRAFT, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600, dir_fd=folder)
    with os.fdopen(descriptor, "wb") as draft, source.open("rb") as saved:
        shutil.copyfileobj(saved, draft, _CHUNK)
        draft.flush()
        if owner.st_uid != os.geteuid():
            os.fchown(descriptor, owner.st_uid, owner.st_gid)
        os.fsync(descriptor)
    os.rename(_DRAFT, name, src_dir_fd=folder, dst_dir_fd=folder)
    os.fsync(folder)
