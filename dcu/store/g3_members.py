"""The table of the G3 network's members."""

from dcu.store.database import Database

Row = tuple[bytes, int, str, int, int]


def load(database: Database) -> list[Row]:
    return database.query("SELECT * FROM g3_members")


def save(database: Database, row: Row) -> None:
    sql = "INSERT OR REPLACE INTO g3_members VALUES (?, ?, ?, ?, ?)"
    database.defer(("G3 member", row[0]), lambda connection: connection.execute(sql, row))
