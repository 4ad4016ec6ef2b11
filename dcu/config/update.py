"""The [update] section."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from dcu.config.toml import Table


@dataclass(frozen=True, slots=True)
class UpdateSettings:
    pass


def update(table: Table, place: Callable[[str], Path]) -> UpdateSettings:
    table.only()
    return UpdateSettings()
