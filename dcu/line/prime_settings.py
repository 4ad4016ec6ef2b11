"""The PRIME settings that a head-end may change. They take effect at the next start."""

from dataclasses import replace
from typing import Any

from dcu.events.log import EventLog
from dcu.events.setting import Setting
from dcu.store.database import Database
from plc.prime.options import PrimeOptions

_Written = dict[str, list[Any]]
"""Each value, and what the file said when it was written."""


class PrimeSettings:
    """Of the configuration file and the head-end, whichever changed a setting last counts."""

    def __init__(self, configured: PrimeOptions, database: Database, events: EventLog) -> None:
        self._configured = configured
        self._written: Setting[_Written] = Setting(database, events, "PRIME settings", {})
        stored = self._written.value
        self._written.overrule({name: pair for name, pair in stored.items() if pair[1] == getattr(configured, name)})
        self.at_start = self.options

    @property
    def options(self) -> PrimeOptions:
        return self._with(self._written.value)

    async def change(self, name: str, value: int | bool, who: str) -> bool:
        """Whether it is on disk. If not, nothing has changed."""

        def tell(*both: _Written) -> str:
            old, new = (getattr(self._with(written), name) for written in both)
            return f"PRIME {name} {old} -> {new}, from the next start"

        pair = [value, getattr(self._configured, name)]
        return await self._written.update(lambda written: written | {name: pair}, who, tell)

    def _with(self, written: _Written) -> PrimeOptions:
        return replace(self._configured, **{name: pair[0] for name, pair in written.items()})
