"""What is kept of a meter's latest update. Which blocks it has is not: the meter itself says."""

from dataclasses import dataclass, field, fields
from typing import NamedTuple

from dcu.firmware.status import Status
from dcu.store import values
from dcu.store.database import Database


class Order(NamedTuple):
    source: str
    """A URL, or the name of a file that was handed in."""
    version: bytes | None = None
    """That of the image, if known. A meter that has it already is left alone."""
    image: str = ""
    """The SHA-256 of a file that was handed in."""


@dataclass(slots=True)
class UpdateRecord:
    """Versions are in hex."""

    update_id: int = 0
    time: int = 0
    status: Status = Status.SUCCESS
    percent: int = 0
    note: str = ""
    source: str = field(default="", repr=False)
    is_file: bool = False
    version: str | None = None
    image: str = ""
    block_size: int = 0
    former_version: str = ""
    begun: bool = False
    """The meter was initiated for this image, and must not be again, or it would drop its blocks."""
    exposed: bool = False
    """Another image was broadcast meanwhile, and the meter may have taken blocks of that."""
    activated: bool = False
    """It may have been told to activate the image."""
    restarts: int = 0
    checksum: str = ""
    """Of the last image that the meter took from us."""
    rule: str = ""
    """The rule of the schedule that started it."""
    tries: dict[str, int] = field(default_factory=dict)
    """For each rule of the schedule."""


def load(database: Database, device_id: int) -> UpdateRecord | None:
    stored = values.get(database, f"meter update {device_id}")
    return None if stored is None else UpdateRecord(**stored | {"status": Status(stored["status"])})


def save(database: Database, device_id: int, record: UpdateRecord) -> None:
    values.put(database, f"meter update {device_id}", {one.name: getattr(record, one.name) for one in fields(record)})
