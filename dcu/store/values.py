"""Single values by name: settings that are changed at run time, and what the concentrator knows of itself."""

import json
from typing import Any

from dcu.store.database import LINGER, Database, Reader


def get(reader: Reader, name: str, default: Any = None) -> Any:
    rows = reader.query("SELECT value FROM named_values WHERE name = ?", [name])
    return json.loads(rows[0][0]) if rows else default


def put(database: Database, name: str, value: object, within: float = LINGER) -> None:
    row = name, json.dumps(value)
    sql = "INSERT OR REPLACE INTO named_values VALUES (?, ?)"
    database.defer(("value", name), lambda connection: connection.execute(sql, row), within)
