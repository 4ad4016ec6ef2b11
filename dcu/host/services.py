"""Switching the web UI, SSH and the two DCSAP ports on and off."""

import asyncio
import contextlib
import re
from collections.abc import Sequence

from dcu.config.settings import DcsapSettings
from dcu.dlms.data import printable
from dcu.events.log import EventLog
from dcu.host.head_ends import HeadEnds
from dcu.host.override import Override
from dcu.host.reach import Doors
from dcu.host.system import Helper, Refused, ask
from dcu.store.database import Database

WEB, SSH, DCSAP, DCSAP_TLS = NAMES = "web", "ssh", "dcsap", "dcsap_ssl"


class Services:
    """Whether SSH is on is systemd's to know; the rest is in the database."""

    def __init__(
        self, settings: DcsapSettings, helper: Helper | None, doors: Doors, database: Database, events: EventLog
    ) -> None:
        self._helper = helper
        self._doors = doors
        self._events = events
        self.head_ends = {DCSAP: HeadEnds("dcsap.allow", settings, database, events)}
        if settings.tls:
            self.head_ends[DCSAP_TLS] = HeadEnds("dcsap.tls.allow", settings.tls, database, events)
        doors.admit_only(self.head_ends)
        # So adding or removing [dcsap.tls] switches all back on, and no start finds both ports closed.
        configured = {WEB: True, DCSAP: True, DCSAP_TLS: settings.tls is not None}
        self._switches = Override(database, events, "services", configured, lambda on: " ".join(_entries(on)))
        self._changing = asyncio.Lock()
        self._news = asyncio.Event()

    @property
    def switched_on(self) -> set[str]:
        """But for SSH."""
        return {name for name, on in self._switches.value.items() if on}

    async def switches(self) -> dict[str, bool]:
        """Without SSH, if that cannot be known."""
        switches = dict(self._switches.value)
        with contextlib.suppress(Refused):
            switches[SSH] = await ask(self._helper, "ssh-status")
        return switches

    async def entries(self) -> list[str]:
        return _entries(await self.switches())

    async def change(self, entries: Sequence[str], who: str) -> None:
        """Those that are not named stay as they are. Raises ValueError and Refused."""
        wanted = _parse(entries)
        ssh = wanted.pop(SSH, None)
        async with self._changing:
            switches = self._switches.value | wanted
            self._keep_a_way_in(switches)
            try:
                await self._doors.open([name for name, on in switches.items() if on])
                if ssh is not None and ssh != await ask(self._helper, "ssh-status"):
                    await ask(self._helper, "ssh", ssh)
                    self._events.audit(who, f"services: ssh={int(not ssh)} -> ssh={int(ssh)}")
                await self._switches.change(switches, who)
            finally:
                self._news.set()

    async def run(self) -> None:
        """A port closes once the reply has left."""
        while True:
            await self._news.wait()
            self._news.clear()
            await self._doors.deliver_replies()
            async with self._changing:
                if not self._news.is_set():
                    await self._doors.close_all_but(self.switched_on)

    def _keep_a_way_in(self, switches: dict[str, bool]) -> None:
        if switches[DCSAP_TLS] and DCSAP_TLS not in self.head_ends:
            raise ValueError("dcsap_ssl needs a [dcsap.tls] section in the configuration")
        if not (switches[DCSAP] or switches[DCSAP_TLS]):
            raise ValueError("dcsap and dcsap_ssl cannot both be off")
        remote = [name for name, port in self.head_ends.items() if port.serves_others]
        if self.switched_on.intersection(remote) and not any(switches[name] for name in remote):
            raise ValueError(f"{remote[0]} cannot be off, since the other DCSAP port serves this machine only")


def _entries(switches: dict[str, bool]) -> list[str]:
    return [f"{name}={int(switches[name])}" for name in NAMES if name in switches]


def _parse(entries: Sequence[str]) -> dict[str, bool]:
    wanted: dict[str, bool] = {}
    for entry in entries or [""]:
        match = re.fullmatch(r"\s*(\w+)\s*=\s*([01])\s*", entry.lower())
        if not match or match[1] not in NAMES:
            shown = printable(entry[:40].encode(errors="replace"))
            raise ValueError(f"write NAME=0 or NAME=1, with one of {', '.join(NAMES)}, not '{shown}'")
        if match[1] in wanted:
            raise ValueError(f"{match[1]} is given twice")
        wanted[match[1]] = match[2] == "1"
    return wanted
