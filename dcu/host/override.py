"""A run-time setting that outranks the configuration file, until that is edited to say something else."""

from collections.abc import Callable
from typing import Generic, TypeVar

from dcu.events.log import EventLog
from dcu.events.setting import Setting
from dcu.host.system import Refused
from dcu.store.database import Database

T = TypeVar("T")


class Override(Generic[T]):
    def __init__(
        self, database: Database, events: EventLog, name: str, configured: T, show: Callable[[T], str]
    ) -> None:
        """Each value is stored with what the file said then, and both must survive JSON."""
        self._database = database
        self._configured = configured
        untouched = [configured, configured]
        self._setting = Setting(
            database, events, name, untouched, tell=lambda old, new: f"{name}: {show(old[0])} -> {show(new[0])}"
        )
        if self._setting.value[1] != configured:
            self._setting.overrule(untouched)

    @property
    def value(self) -> T:
        return self._setting.value[0]

    @property
    def differs_from_file(self) -> bool:
        return self.value != self._configured

    async def change(self, value: T, who: str) -> None:
        """Raises Refused, and then nothing has changed."""
        pair = [value, self._configured]
        if not await (self._database.flush() if value == self.value else self._setting.change(pair, who)):
            raise Refused(f"the database cannot be written: {self._database.failure}")
