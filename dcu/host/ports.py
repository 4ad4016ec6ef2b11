"""The WAN and the LAN port: changing their addresses, and confirming a change once somebody has got through."""

import asyncio
import contextlib
import ipaddress
import logging
from collections.abc import Callable, Iterable, Sequence

from dcu.config.host import HostSettings, Mode
from dcu.events.log import EventLog
from dcu.events.reasons import Reason
from dcu.host import addressing
from dcu.host.addressing import DHCP, Address
from dcu.host.reach import Contact, Doors
from dcu.host.root.networkd import PortStatus
from dcu.host.system import Helper, Refused, Unavailable, ask
from dcu.store import values
from dcu.store.database import Database
from dcu.tasks import wait_at_most

log = logging.getLogger(__name__)

CHANGED, UNDONE, FAILED = 1, 0, -1

_LOOK, _ASK_HELPER = 1.0, 10.0


class Port:
    def __init__(
        self,
        name: str,
        settings: HostSettings,
        helper: Helper | None,
        doors: Doors,
        database: Database,
        events: EventLog,
    ) -> None:
        self.name = name
        self._settings = settings
        self._helper = helper
        self._doors = doors
        self._database = database
        self._events = events
        self._loop = asyncio.get_running_loop()
        self._changing = asyncio.Lock()
        self._news = asyncio.Event()
        self._waiting: str | None = None
        """A setting that has been accepted, while the reply is on its way."""
        self._on_trial: str | None = values.get(database, f"{name} on trial")
        self._tried_at = self._loop.time()
        self.witnesses: list[Callable[[], Iterable[Contact]]] = [doors.contacts]

    @property
    def is_ours(self) -> bool:
        return self._helper is not None and self.name in self._settings.interfaces

    @property
    def waiting(self) -> str | None:
        return self._waiting

    async def status(self, port: str | None = None) -> PortStatus:
        """Raises Refused."""
        if not self.is_ours:
            return PortStatus("", "", [], None)
        return PortStatus(*await ask(self._helper, "network-status", port or self.name))

    async def entries(self) -> list[str]:
        """The setting, and after dhcp the lease. Raises Refused."""
        if self._waiting:
            return [self._waiting]
        status = await self.status()
        return [entry for entry in (status.setting, status.lease) if entry]

    async def change(self, entries: Sequence[str], who: str) -> None:
        """It takes effect once the reply has left. Raises ValueError and Refused."""
        wanted = _setting_in(entries)
        if self._helper and not self.is_ours:
            raise Unavailable(f"the configuration names no interface as host.{self.name}")
        async with self._changing:
            await ask(self._helper, "network-check", self.name)
            before, on_trial = self._waiting or (await self.status()).setting, self._on_trial
            if wanted == before:
                return
            if not await self._note_trial(wanted):
                await self._note_trial(on_trial)
                raise Refused(f"the database cannot be written: {self._database.failure}")
            self._events.audit(who, f"{self.name.upper()}: {before or 'unset'} -> {wanted}")
            self._waiting = wanted
            self._news.set()

    async def confirm(self, who: str) -> None:
        """On somebody's word, as on site before the head-end is connected. Raises Refused."""
        async with self._changing:
            if self._waiting:
                await self._try(self._waiting)
            await self._confirm(who)

    async def run(self) -> None:
        asked_at, judged = -_ASK_HELPER, set[Contact]()
        while True:
            self._news.clear()
            if self._waiting:
                await self._doors.deliver_replies()
            async with self._changing:
                if self._waiting and not self._news.is_set():
                    await self._try(self._waiting)
                contacts = {one for witness in self.witnesses for one in witness() if one.time >= self._tried_at}
                is_time = self._loop.time() >= asked_at + _ASK_HELPER
                if self._on_trial and not self._waiting and (is_time or contacts - judged):
                    asked_at, judged = self._loop.time(), contacts
                    await self._judge(contacts)
            await wait_at_most(_LOOK if self._on_trial else None, self._news)

    async def _try(self, wanted: str) -> None:
        try:
            await ask(self._helper, "network-try", self.name, wanted)
        except Refused as refusal:
            self._announce(FAILED, f"cannot change to {wanted}: {refusal}")
        else:
            self._announce(CHANGED, wanted)
        self._waiting, self._tried_at = None, self._loop.time()
        await self._events.flush()

    async def _judge(self, contacts: set[Contact]) -> None:
        try:
            status = await self.status()
            if status.seconds_left is None:
                if status.setting != self._on_trial:
                    self._announce(UNDONE, f"{self._on_trial} was not confirmed; back to {status.setting or 'unset'}")
                await self._note_trial(None)
            elif status.seconds_left and (contact := await self._proof(contacts, status)):
                await self._confirm(f"a request from {contact.peer}")
        except Refused as refusal:
            log.warning("%s: cannot follow the change: %s", self.name.upper(), refusal)

    async def _proof(self, contacts: set[Contact], status: PortStatus) -> Contact | None:
        """Not this machine talking to itself, and for the WAN not somebody on site either."""
        if self._settings.mode is Mode.SANDBOX:  # where loopback stands for every network
            return next(iter(contacts), None)
        on_site: set[str] = set()
        if contacts and self.name == "wan" and "lan" in self._settings.interfaces:
            with contextlib.suppress(Refused):  # it may be a USB adapter that is not plugged in
                on_site = set((await self.status("lan")).addresses) - set(status.addresses)
        remote = (c for c in contacts if c.peer != c.own_address and not ipaddress.ip_address(c.peer).is_loopback)
        return next((contact for contact in remote if contact.own_address not in on_site), None)

    async def _confirm(self, who: str) -> None:
        setting = await ask(self._helper, "network-confirm", self.name)
        self._events.audit(who, f"{self.name.upper()}: {setting} is confirmed")
        await self._note_trial(None)

    async def _note_trial(self, setting: str | None) -> bool:
        self._on_trial = setting
        values.put(self._database, f"{self.name} on trial", setting)
        return await self._database.flush()

    def _announce(self, status: int, text: str) -> None:
        log.log(logging.INFO if status == CHANGED else logging.WARNING, "%s: %s", self.name.upper(), text)
        self._events.record(Reason.NETWORK, status, f"{self.name.upper()}: {text}".encode())


def _setting_in(entries: Sequence[str]) -> str:
    """A list may be written back as it was read, with its lease. Raises ValueError."""
    setting = addressing.spelled(addressing.parse(entries[0] if entries else ""))
    if len(entries) > (2 if setting == DHCP else 1):
        raise ValueError("give one entry")
    for lease in entries[1:]:
        Address.parse(lease)
    return setting
