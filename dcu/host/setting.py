"""A setting that is changed at run time."""

from collections.abc import Callable
from typing import Generic, TypeVar

from dcu.events.log import EventLog
from dcu.host.system import Refused
from dcu.store import values
from dcu.store.database import Database

T = TypeVar("T")


class Setting(Generic[T]):
    """It outranks the configuration file, until that is edited to say something else. Values must survive JSON."""

    def __init__(
        self, database: Database, events: EventLog, name: str, configured: T, show: Callable[[T], str]
    ) -> None:
        self._database = database
        self._events = events
        self._name = name
        self._configured = configured
        self._show = show
        self.value: T
        self.value, configured_then = values.get(database, name, [configured, configured])
        if configured_then != configured:
            self._keep(configured)

    async def change(self, value: T, who: str) -> None:
        """Raises Refused, and then nothing has changed."""
        before = self.value
        if value != before:
            self._events.audit(who, f"{self._name}: {self._show(before)} -> {self._show(value)}")
            self._keep(value)
        if not await self._database.flush():
            if self.value == value != before:
                self._events.audit(who, f"{self._name}: back to {self._show(before)}, since it could not be stored")
                self._keep(before)
            raise Refused(f"the database cannot be written: {self._database.failure}")

    def _keep(self, value: T) -> None:
        self.value = value
        values.put(self._database, self._name, [value, self._configured])
