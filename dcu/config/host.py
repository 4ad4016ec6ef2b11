"""The [host] section."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from dcu.config.toml import Table


@dataclass(frozen=True, slots=True)
class HostSettings:
    pass


def host(table: Table, place: Callable[[str], Path]) -> HostSettings:
    table.only()
    return HostSettings()
