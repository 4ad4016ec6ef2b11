"""The meters table."""

import sys
from dataclasses import dataclass, fields

from dcu.store.database import Database, Reader


@dataclass(slots=True)
class MeterRecord:
    device_id: int
    name: bytes
    listed: bool = False
    present: bool = False
    change_seq: int = 0
    change_time: int = 0
    medium: str = ""
    location: str = ""
    """Where on its medium it was last: a MAC address or a URL."""
    serial: bytes = b""
    """What its modem calls it."""
    plc_address: int = 0
    parent_id: int = 0
    level: int = 0
    surveyed: bool = False
    firmware: bytes = b""
    conformance: int = 0
    max_pdu: int = 0
    image_block_size: int = 0
    clock_offset: int = 0
    clock_read_at: int = 0
    clock_corrected_at: int = 0
    last_contact: int = 0
    phase: int = 0
    unheard: bool = False
    """Its silence has been reported."""


_COLUMNS = [field.name for field in fields(MeterRecord)]
_SELECT = f"SELECT {', '.join(_COLUMNS)} FROM meters ORDER BY device_id"
_UPSERT = (
    f"INSERT INTO meters ({', '.join(_COLUMNS)}) VALUES ({', '.join('?' * len(_COLUMNS))}) "
    f"ON CONFLICT (device_id) DO UPDATE SET {', '.join(f'{name} = excluded.{name}' for name in _COLUMNS[2:])}"
)


def load(reader: Reader) -> list[MeterRecord]:
    records = [MeterRecord(*row) for row in reader.stream(_SELECT)]
    versions: dict[bytes, bytes] = {}
    for record in records:
        for flag in ("listed", "present", "surveyed", "unheard"):
            setattr(record, flag, bool(getattr(record, flag)))
        record.medium = sys.intern(record.medium)
        record.firmware = versions.setdefault(record.firmware, record.firmware)
    return records


def save(database: Database, record: MeterRecord) -> None:
    row = [getattr(record, name) for name in _COLUMNS]
    database.defer(("meter", record.device_id), lambda connection: connection.execute(_UPSERT, row))
