"""A setting that is changed at run time: stored, audited, and undone if it cannot be stored."""

import asyncio
from collections.abc import Callable
from typing import Any, Generic, TypeVar

from dcu.events.log import EventLog
from dcu.store import values
from dcu.store.database import Database

T = TypeVar("T")


class Setting(Generic[T]):
    def __init__(
        self,
        database: Database,
        events: EventLog,
        name: str,
        default: T,
        *,
        dump: Callable[[T], Any] = lambda value: value,
        load: Callable[[Any], T] = lambda stored: stored,
        tell: Callable[[T, T], str] | None = None,
    ) -> None:
        """`dump` and `load` convert to and from JSON, and `tell` words a change, without any secret."""
        self._database = database
        self._events = events
        self._name = name
        self._dump = dump
        self._tell = tell or (lambda old, new: f"{name}: {old} -> {new}")
        self._changing = asyncio.Lock()
        stored = values.get(database, name)
        self.value = default if stored is None else load(stored)

    async def change(self, value: T, who: str) -> bool:
        """Whether it is on disk. If not, nothing has changed."""
        return await self.update(lambda _: value, who)

    async def update(self, derive: Callable[[T], T], who: str, tell: Callable[[T, T], str] | None = None) -> bool:
        """`tell` words this change alone."""
        tell = tell or self._tell
        async with self._changing:
            before, after = self.value, derive(self.value)
            self._events.audit(who, tell(before, after))
            self._set(after)
            if not (stored := await self._database.flush()):
                self._events.audit(f"{who}, undone since it could not be stored", tell(after, before))
                self._set(before)
        return stored

    def overrule(self, value: T) -> None:
        """For an edit of a file, which is audited as such. It is stored, or editing back would revive the old value."""
        if value != self.value:
            self._set(value)

    def _set(self, value: T) -> None:
        self.value = value
        values.put(self._database, self._name, self._dump(value))
