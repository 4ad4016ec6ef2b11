"""Where a backup's files go, and putting them there without losing what was there."""

import contextlib
import os
import tempfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

from dcu.config import settings
from dcu.config.settings import Settings
from dcu.config.toml import ConfigError
from dcu.files import sync_folder
from dcu.recovery import swap
from dcu.recovery.archive import BackupError
from dcu.recovery.owner import STATE_DIR, Owner
from dcu.recovery.places import CONFIGURATION, Place, places, plain

Files = Mapping[tuple[str, str], bytes | None]
"""By setting, and by name if the setting is a folder. The folder itself has no content."""


class Target(NamedTuple):
    path: Path
    content: bytes | None
    is_secret: bool


class Plan(NamedTuple):
    state_dir: Path
    targets: list[Target]
    notes: list[str]


def plan(config: Path, files: Files, *, keep_config: bool) -> Plan:
    """Files go only where this unit's configuration has them, or into its folder or the state folder."""
    config, notes = plain(config), []
    try:
        own: Settings | None = settings.load(config)
    except ConfigError:
        if keep_config:
            raise
        own = None
    allowed = places(own) if own else {}
    if own and keep_config:
        state_dir, chosen = plain(own.state_dir), None
    else:
        state_dir, chosen = _as_backed_up(config, files.get((CONFIGURATION, "")) or b"")
        if own and state_dir != plain(own.state_dir):
            notes.append(f"{config} is kept, since it has another state_dir than the backup's")
            state_dir, chosen = plain(own.state_dir), None
        elif not (own or state_dir == STATE_DIR or state_dir.is_relative_to(config.parent)):
            raise BackupError(f"its state folder is {state_dir}; first write {config} with the state_dir that you want")
    if chosen is None:
        chosen = allowed | {CONFIGURATION: Place(config.with_name(f"{config.name}.from-backup"))}
        notes.append(f"the backup's configuration is in {chosen[CONFIGURATION].path}; compare the two")
    targets: dict[Path, Target] = {}
    for (setting, name), content in files.items():
        if (place := chosen.get(setting)) is None:
            notes.append(f"{f'{setting} {name}'.strip()} is left out, since {config} has no place for it")
            continue
        is_near = any(folder in place.path.parents for folder in (config.parent, state_dir))
        if not (is_near or place == allowed.get(setting)):
            raise BackupError(f"its {setting} is {place.path}; first set that in {config}, or use --keep-config")
        if name and not place.holds(name):
            raise BackupError(f"it has a file with the unfit name {name!a}")
        targets.setdefault(place.path / name, Target(place.path / name, content, place.is_secret))
    return Plan(state_dir, list(targets.values()), notes)


def _as_backed_up(config: Path, content: bytes) -> tuple[Path, dict[str, Place]]:
    """What the backup's configuration would say if it were at `config`."""
    with tempfile.TemporaryDirectory() as folder:
        (trial := Path(folder, *config.parts[1:])).parent.mkdir(parents=True, exist_ok=True)
        trial.write_bytes(content)
        try:
            theirs = settings.load(trial)
        except ConfigError as error:
            problem = str(error).removeprefix(f"{trial}: ")
            raise BackupError(f"its configuration does not suit this version ({problem}); use --keep-config") from None

    def real(path: Path) -> Path:
        return "/" / path.relative_to(folder) if path.is_relative_to(folder) else path

    found = {setting: place._replace(path=real(place.path)) for setting, place in places(theirs).items()}
    return real(plain(theirs.state_dir)), found


class Placing:
    """Each file is written beside its place first, so that a full disk or a lack of rights shows before any change."""

    def __init__(self, owner: Owner) -> None:
        self._owner = owner
        self._drafts: dict[Path, Path] = {}
        self._made: list[Path] = []

    def make_folder(self, path: Path, *, is_state: bool = False) -> None:
        for folder in [*reversed(path.parents), path]:
            with self._owner.at(folder):
                if not folder.is_dir():
                    folder.mkdir(mode=0o700)
                    self._made.append(folder)
                    is_own = is_state and folder == path
                    with _opened(folder, os.O_DIRECTORY) as descriptor:
                        self._hand_over(descriptor, 0o700 if is_own else 0o750, is_own=is_own)
                    sync_folder(folder.parent)

    def draft(self, target: Target) -> None:
        self.make_folder(target.path if target.content is None else target.path.parent)
        with self._owner.at(target.path):
            if target.content is None or _has(target.path, target.content):
                return
            draft = target.path.with_name(f".{target.path.name}.restoring")
            draft.unlink(missing_ok=True)
            self._drafts[draft] = target.path
            with _opened(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL) as descriptor:
                with os.fdopen(descriptor, "wb", closefd=False) as file:
                    file.write(target.content)
                self._hand_over(descriptor, 0o600 if target.is_secret else 0o640, is_own=target.is_secret)
                os.fsync(descriptor)

    def commit(self, now: float) -> list[Path]:
        """Gives what was set aside. Its new ending keeps the daemon from reading it along with a folder's files."""
        asides = []
        self._made.clear()
        for draft, path in self._drafts.items():
            with self._owner.at(path):
                if os.path.lexists(path):
                    asides.append(swap.unused_name(path.with_name(f"{path.name}.{swap.BEFORE_RESTORE}"), now))
                    try:
                        os.link(path, asides[-1], follow_symlinks=False)  # so the place is never empty
                    except OSError:
                        path.rename(asides[-1])
                draft.replace(path)
                sync_folder(path.parent)
        return asides

    def discard(self) -> None:
        for path in [*self._drafts, *reversed(self._made)]:
            with self._owner.at(path), contextlib.suppress(OSError):
                path.unlink() if path in self._drafts else path.rmdir()

    def _hand_over(self, descriptor: int, mode: int, *, is_own: bool) -> None:
        """In root's folders the daemon owns only its secrets: it must not be able to change what root trusts."""
        if not os.geteuid():
            os.fchown(descriptor, self._owner.user * is_own, self._owner.group)
        with contextlib.suppress(PermissionError):  # a medium without modes
            os.fchmod(descriptor, mode)


@contextlib.contextmanager
def _opened(path: Path, flags: int) -> Iterator[int]:
    descriptor = os.open(path, flags | os.O_NOFOLLOW, 0o600)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def _has(path: Path, content: bytes) -> bool:
    with contextlib.suppress(OSError):
        return path.is_file() and path.stat().st_size == len(content) and path.read_bytes() == content
    return False
