"""The cover switches and the power supply's warning."""

import asyncio
import contextlib
import logging
import os

from dcu.config.host import POWER_FAIL, InputSettings
from dcu.events.log import EventLog
from dcu.events.reasons import Reason
from dcu.host.input_devices import Device, open_device
from dcu.store import values
from dcu.store.database import Database
from dcu.tcp import describe

log = logging.getLogger(__name__)

_RETRY = 5.0
_LONGEST_CHATTER = 20
"""In debounce times. A contact that never comes to rest is taken as it is then."""


class Input:
    """Active is a cover that is open, or power that is failing. A change while the daemon was down is an event too."""

    def __init__(self, name: str, settings: InputSettings, database: Database, events: EventLog) -> None:
        self.name = name
        self._settings = settings
        self._database = database
        self._events = events
        self._loop = asyncio.get_running_loop()
        self.active: bool = values.get(database, f"input {name}", False)
        self.problem: str | None = None
        """Why it cannot be read."""

    async def run(self) -> None:
        while True:
            try:
                device = open_device(self._settings)
                try:
                    await self._follow(device)
                finally:
                    os.close(device.descriptor)
            except OSError as error:
                if self.problem != describe(error):
                    log.warning("input %s: cannot read %s: %s", self.name, self._settings.device, describe(error))
                self.problem = describe(error)
            await asyncio.sleep(_RETRY)

    async def _follow(self, device: Device) -> None:
        level = device.level()
        if self.problem:
            log.info("input %s can be read again", self.name)
        self.problem = None
        while True:
            if level is not None:
                await self._take(level != self._settings.inverted)
            level = (await self._changes(device, None))[-1]
            if self.name == POWER_FAIL and level != self._settings.inverted and not self.active:
                await self._database.flush()  # there may be no time to wait for the contact
            give_up = self._loop.time() + _LONGEST_CHATTER * self._settings.debounce
            while self._loop.time() < give_up and (more := await self._changes(device, self._settings.debounce)):
                level = more[-1]
            # An edge can be lost, so a device that can be asked has the last word.
            level = level if (asked := device.level()) is None else asked

    async def _changes(self, device: Device, within: float | None) -> list[bool]:
        readable = asyncio.Event()
        self._loop.add_reader(device.descriptor, readable.set)
        try:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(within):
                    while await readable.wait():
                        readable.clear()
                        if levels := device.changes():
                            return levels
        finally:
            self._loop.remove_reader(device.descriptor)
        return []

    async def _take(self, active: bool) -> None:
        if active == self.active:
            return
        self.active = active
        if self.name == POWER_FAIL:
            log.warning("the power is %s", "failing" if active else "back")
            self._events.record(Reason.POWER_FAIL, int(active))
        else:
            log.warning("the %s cover is %s", self.name, "open" if active else "closed")
            self._events.record(Reason.TAMPER, int(active), self.name.encode(), source=self.name)
        values.put(self._database, f"input {self.name}", active)
        await self._database.flush()
