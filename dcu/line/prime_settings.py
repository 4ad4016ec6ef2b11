"""The PRIME settings that a head-end may change. They take effect at the next start."""

import asyncio
from dataclasses import replace
from typing import Any

from dcu.events.log import EventLog
from dcu.store import values
from dcu.store.database import Database
from plc.prime.options import PrimeOptions

_NAME = "PRIME settings"


class PrimeSettings:
    """Of the configuration file and the head-end, whichever changed a setting last counts."""

    def __init__(self, configured: PrimeOptions, database: Database, events: EventLog) -> None:
        self._configured = configured
        self._database = database
        self._events = events
        self._changing = asyncio.Lock()
        stored: dict[str, list[Any]] = values.get(database, _NAME, {})
        self._written = {name: pair for name, pair in stored.items() if pair[1] == getattr(configured, name)}
        """Each value, and what the file said when it was written."""
        if self._written != stored:
            values.put(database, _NAME, self._written)

    @property
    def options(self) -> PrimeOptions:
        return replace(self._configured, **{name: pair[0] for name, pair in self._written.items()})

    async def change(self, name: str, value: int | bool, who: str) -> bool:
        """Whether it is on disk. If not, nothing has changed."""
        async with self._changing:
            before = self._written
            self._set(before | {name: [value, getattr(self._configured, name)]}, name, who)
            if not (stored := await self._database.flush()):
                self._set(before, name, f"{who}, undone since it could not be stored")
        return stored

    def _set(self, written: dict[str, list[Any]], name: str, who: str) -> None:
        old, self._written = getattr(self.options, name), written
        self._events.audit(who, f"PRIME {name} {old} -> {getattr(self.options, name)}, from the next start")
        values.put(self._database, _NAME, written)
