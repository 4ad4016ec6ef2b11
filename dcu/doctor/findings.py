"""What a check gives, and what all checks are given."""

import os
import pwd
import shlex
from enum import StrEnum, auto
from pathlib import Path
from typing import NamedTuple

from dcu.clock import Clock
from dcu.config.settings import Settings
from dcu.host.system import System
from dcu.recovery.owner import Owner

RESTART, LOG = "systemctl restart dcu-gateway", "journalctl -u dcu-gateway"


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
