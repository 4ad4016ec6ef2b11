"""The associations table: how each is secured, and how that has gone."""

import json
from dataclasses import asdict, dataclass, field

from dcu.store.database import Database, Reader


@dataclass(slots=True)
class AssociationRecord:
    """Stored as JSON by these names, so a new field needs a default and none may be renamed."""

    settings: dict[str, str | bool] = field(default_factory=dict)
    """Those that replace the family's."""
    troubles: list[str] = field(default_factory=list)
    reason: str = ""
    """The last refusal, in words."""
    tried: bool = False
    """A handshake with these credentials has been begun."""
    proven: bool = False
    """The meter has accepted these credentials."""
    title: str = ""
    """The meter's system title, in hex."""
    accepted: int = 0
    """A frame counter of ours that the meter is known to have taken."""
    received: int = -1
    pushed: int = -1
    pushed_under_broadcast_key: int = -1
    """The meter's highest frame counters, in replies and in notifications."""
    rotation: str = ""
    rotation_tries: int = 0
    rotation_outcome: str = ""
    """What the meter answered to the new keys."""


def load(reader: Reader) -> dict[tuple[bytes, str], AssociationRecord]:
    rows = reader.query("SELECT * FROM associations")
    return {(name, role): AssociationRecord(**json.loads(state)) for name, role, state in rows}


def save(database: Database, name: bytes, role: str, record: AssociationRecord) -> None:
    row = name, role, json.dumps(asdict(record), separators=(",", ":"))
    sql = "INSERT OR REPLACE INTO associations VALUES (?, ?, ?)"
    database.defer(("association", name, role), lambda connection: connection.execute(sql, row))
