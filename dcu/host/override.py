"""A run-time setting that outranks the configuration file, until that is edited to say something else."""

from collections.abc import Callable
from typing import Generic, TypeVar

from dcu.events.log import EventLog
from dcu.events.setting import Setting
from dcu.host.system import Refused
from dcu.store import values
from dcu.store.database import Database

T = TypeVar("T")


class Override(Generic[T]):
    def __init__(
        self, database: Database, events: EventLog, name: str, configured: T, show: Callable[[T], str]
    ) -> None:
        """Each value is stored with what the file said then, and both must survive JSON."""
        self._database = database
        self._setting = Setting(
            database,
            events,
            name,
            configured,
            dump=lambda value: [value, configured],
            load=lambda stored: stored[0] if stored[1] == configured else configured,
            tell=lambda old, new: f"{name}: {show(old)} -> {show(new)}",
        )
        if (stored := values.get(database, name)) and stored[1] != configured:
            values.put(database, name, None)  # or editing the file back would revive it

    @property
    def value(self) -> T:
        return self._setting.value

    async def change(self, value: T, who: str) -> None:
        """Raises Refused, and then nothing has changed."""
        if not await (self._database.flush() if value == self.value else self._setting.change(value, who)):
            raise Refused(f"the database cannot be written: {self._database.failure}")
