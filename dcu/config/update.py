"""The [update] section."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from dcu.config import values
from dcu.config.toml import Table
from dcu.config.values import MEGABYTE

DEFAULT_MODEL = "generic"
MOST_MEGABYTES = 1024


@dataclass(frozen=True, slots=True)
class UpdateSettings:
    model: str
    keys: tuple[Path, ...]
    """Public keys, or folders of them. They are read anew for each update."""
    ca: Path | None
    allow_older: bool
    limit: int
    """In bytes, for a bundle and for the package in it."""
    trial: int
    """Seconds for which a new version must stay up."""


def model(text: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9._-]{0,63}", text.strip()):
        raise ValueError("a model's name has up to 64 letters, digits, dots, dashes and underscores")
    return text.strip()


def _trial(text: str) -> int:
    if (seconds := values.duration(text)) > 3600:
        raise ValueError("must be at most 1h, since a rollback loses what was stored meanwhile")
    return seconds


def update(table: Table, place: Callable[[str], Path]) -> UpdateSettings:
    table.only("model", "keys", "ca", "allow_older", "max_megabytes", "trial")
    return UpdateSettings(
        table.value("model", model, DEFAULT_MODEL),
        table.values("keys", place, ["update-keys"]),
        table.optional("ca", place),
        table.flag("allow_older", False),
        table.number("max_megabytes", 32, 1, MOST_MEGABYTES) * MEGABYTE,
        table.value("trial", _trial, "60s"),
    )
