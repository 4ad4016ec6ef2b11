"""What a check gives, and what all checks are given."""

import asyncio
import contextlib
import os
import pwd
import shlex
from collections.abc import Iterator
from enum import StrEnum, auto
from pathlib import Path
from typing import Any, NamedTuple

from dcu import control
from dcu.clock import Clock
from dcu.config.settings import Settings
from dcu.host.system import System
from dcu.recovery.owner import Owner
from dcu.store.database import FILE_NAME, Reader, reading

RESTART, LOG = "systemctl restart dcu-gateway", "journalctl -u dcu-gateway"
PATIENCE = 15.0
NO_ANSWER = control.NotRunning, control.Unanswered, control.Declined, TimeoutError


class Level(StrEnum):
    OK = auto()
    SKIPPED = auto()
    WARNING = auto()
    """The concentrator works, but not as well or as safely as it could."""
    PROBLEM = auto()


class Finding(NamedTuple):
    level: Level
    text: str
    fix: str = ""


def ok(text: str) -> Finding:
    return Finding(Level.OK, text)


def warning(text: str, fix: str) -> Finding:
    return Finding(Level.WARNING, text, fix)


def problem(text: str, fix: str) -> Finding:
    return Finding(Level.PROBLEM, text, fix)


def quoted(path: Path | str) -> str:
    return shlex.quote(str(path))


class Patient(NamedTuple):
    settings: Settings
    owner: Owner
    clock: Clock
    system: System
    quick: bool

    @property
    def user(self) -> str:
        try:
            return pwd.getpwuid(self.owner.user).pw_name
        except KeyError:
            return str(self.owner.user)

    def may(self, path: Path, mode: int) -> bool:
        """Whether the daemon may."""
        with self.owner.acting():
            return os.access(path, mode, effective_ids=True)

    @property
    def database(self) -> Path:
        return self.settings.state_dir / FILE_NAME

    @property
    def is_at_rest(self) -> bool:
        """Whether the database is without a write-ahead log."""
        return not self.database.with_name(f"{FILE_NAME}-wal").exists()

    @contextlib.contextmanager
    def reading(self) -> Iterator[Reader]:
        """The database, as the daemon's user. Raises StoreError."""
        with self.owner.acting(), reading(self.database, at_rest=self.is_at_rest) as reader:
            yield reader

    async def ask(self, *request: object) -> Any:
        """The daemon. Raises one of NO_ANSWER."""
        async with asyncio.timeout(PATIENCE):
            return await control.call_daemon(self.settings.state_dir, *request)
