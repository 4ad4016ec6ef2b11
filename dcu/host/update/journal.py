"""The installer's folder, and its note of how far an update has come. Anybody may read the note."""

import contextlib
import fcntl
import json
import os
from collections.abc import Iterator
from enum import StrEnum, auto
from pathlib import Path
from typing import NamedTuple

from dcu.files import write_whole

INSTALL, GREET = "update-install", "update-greet"
"""The root helper's verbs that begin a journal, and end its trial."""


class Step(StrEnum):
    """Each is on disk before its work begins."""

    STAGED = auto()
    SAVING = auto()
    INSTALLING = auto()
    TRIAL = auto()
    ROLLING_BACK = auto()
    DONE = auto()
    FAILED = auto()

    @property
    def is_final(self) -> bool:
        return self in (Step.DONE, Step.FAILED)


class Journal(NamedTuple):
    """Two versions read it, so a field may be added, with a default, and none may change."""

    ticket: str
    """The daemon's name for this update."""
    version: str
    checksum: str
    previous: str
    state_dir: str
    trial: int
    step: Step = Step.STAGED
    cause: str = ""


class Folder:
    def __init__(self, root: Path) -> None:
        self.path = root / "var/lib/dcu-gateway-update"
        self.work = self.path / "work"
        """For root alone, and there only while an update runs."""
        self.bundle, self.installer = self.work / "bundle.tgz", self.work / "installer.pyz"
        self.new, self.old = self.work / "new.deb", self.work / "old.deb"
        self.data = self.work / "data"
        self.greeting = self.work / "greeting"
        """Shows that the new daemon has reached the new root helper, and so could be updated in its turn."""
        self._journal = self.path / "journal.json"

    def read(self) -> Journal | None:
        try:
            saved = json.loads(self._journal.read_bytes())
            journal = Journal(**{name: saved[name] for name in Journal._fields if name in saved})
            return journal._replace(step=Step(journal.step))
        except (OSError, ValueError, TypeError):
            return None

    def write(self, journal: Journal) -> None:
        write_whole(self._journal, json.dumps(journal._asdict(), indent=2).encode() + b"\n")

    @contextlib.contextmanager
    def locked(self, *, wait: bool = False) -> Iterator[None]:
        """Raises BlockingIOError while another holds it."""
        self.path.mkdir(parents=True, exist_ok=True)
        self.path.chmod(0o755)
        lock = os.open(self.path / "lock", os.O_RDWR | os.O_CREAT, 0o600)
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
            yield
        finally:
            os.close(lock)
