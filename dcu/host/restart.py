"""The restart that somebody orders."""

import asyncio
import logging

from dcu.events.log import EventLog
from dcu.events.reasons import Reason
from dcu.host.reach import Doors
from dcu.host.system import Helper, Refused, ask

log = logging.getLogger(__name__)

_TO_GO_DOWN = 120.0


class Restarter:
    """Reboots the machine where it may, and otherwise restarts the daemon alone."""

    def __init__(self, helper: Helper | None, doors: Doors, events: EventLog, restart_daemon: asyncio.Event) -> None:
        self._helper = helper
        self._doors = doors
        self._events = events
        self._restart_daemon = restart_daemon
        self._ordered = asyncio.Event()
        self._began = asyncio.get_running_loop().time()

    @property
    def uptime(self) -> float:
        """The daemon's."""
        return asyncio.get_running_loop().time() - self._began

    async def order(self, who: str) -> None:
        """A failing disk does not stop it, since a restart may be the cure."""
        log.info("%s: restart", who)
        self._events.record(Reason.RESTART, 0, who.encode())
        await self._events.flush()
        self._ordered.set()

    async def run(self) -> None:
        while True:
            await self._ordered.wait()
            self._ordered.clear()
            await self._doors.deliver_replies()
            if self._helper:
                await self._events.flush()
                try:
                    await ask(self._helper, "reboot")
                    await asyncio.sleep(_TO_GO_DOWN)
                except Refused as refusal:
                    log.error("cannot reboot, so only the daemon restarts: %s", refusal)
            self._restart_daemon.set()
