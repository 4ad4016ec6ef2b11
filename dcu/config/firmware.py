"""The [firmware] section: images for the meters."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from dcu.config.toml import Table
from dcu.config.values import MEGABYTE


@dataclass(frozen=True, slots=True)
class FirmwareSettings:
    ca: Path | None
    max_bytes: int


def firmware(table: Table, place: Callable[[str], Path]) -> FirmwareSettings:
    table.only("ca", "max_megabytes")
    return FirmwareSettings(table.optional("ca", place), table.number("max_megabytes", 8, 1, 16) * MEGABYTE)
