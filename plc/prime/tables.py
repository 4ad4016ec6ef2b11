"""Keeps the modem's whitelist and its table of keys true to the admission, from one start of the modem to the next."""

import asyncio
import contextlib
import hashlib

from plc.modem import Admission, Listener
from plc.prime.board import read_flag
from plc.prime.dialogue import Dialogue
from plc.prime.messages import MessageError, WhitelistAck, WhitelistAdd, WhitelistRemove
from plc.prime.numbers import KEY_SIZE, MAC_SIZE, NODE_ADDRESSES, Ack, Pib
from plc.prime.records import decode_whitelist
from plc.prime.tuner import Report

_ERRORS_IF_FULL = 3
_INSTEAD = "; nodes that are not admitted are put out after they register"


class Whitelist:
    def __init__(self, dialogue: Dialogue) -> None:
        self._dialogue = dialogue
        self._listed: set[bytes] | None = None

    def lacks(self, mac: bytes) -> None:
        if self._listed:
            self._listed.discard(mac)

    async def make(self, wanted: set[bytes] | None) -> str | None:
        """The problem, if any. It is enforced only when whole, or it would lock out nodes that are admitted."""
        is_on = await read_flag(self._dialogue, Pib.WHITELIST_ENABLED)
        if is_on is None:
            return None if wanted is None else "the modem has no whitelist" + _INSTEAD
        is_whole = wanted is not None and await self._fill(wanted)
        if is_on != is_whole and not await self._dialogue.set(Pib.WHITELIST_ENABLED, bytes([is_whole])):
            return "the modem does not turn its whitelist " + ("on" + _INSTEAD if is_whole else "off")
        return None if is_whole or wanted is None else "the allow list does not fit the modem's whitelist" + _INSTEAD

    async def _fill(self, wanted: set[bytes]) -> bool:
        if self._listed is None:
            self._listed = await self._read() or set()
        for mac in sorted(self._listed - wanted):
            await self._change(WhitelistRemove(mac))
            self._listed.discard(mac)
        errors = 0
        for mac in sorted(wanted - self._listed):
            if await self._change(WhitelistAdd(mac)):
                self._listed.add(mac)
                errors = 0
            elif (errors := errors + 1) == _ERRORS_IF_FULL:
                break
        if not wanted <= self._listed:
            # An error may only mean that the entry is there already, its first acknowledgement having been lost.
            self._listed = await self._read() or self._listed
        return wanted <= self._listed

    async def _change(self, request: WhitelistAdd | WhitelistRemove) -> bool:
        ack = await self._dialogue.insist(request, WhitelistAck, lambda ack: ack.acknowledged == request.command)
        return ack.code == Ack.OK

    async def _read(self) -> set[bytes] | None:
        with contextlib.suppress(MessageError):
            return decode_whitelist(await self._dialogue.get_whole_list(Pib.WHITELIST) or b"")
        return None


class Tables:
    def __init__(
        self, dialogue: Dialogue, admission: Admission, listener: Listener, report: Report, *, with_keys: bool
    ) -> None:
        self._dialogue = dialogue
        self._admission = admission
        self._listener = listener
        self._report = report
        self._with_keys = with_keys
        self._whitelist = Whitelist(dialogue)
        self._offered: dict[bytes, bytes] = {}
        """A digest of each key that the modem was given, as keys cannot be read back."""
        self._refused: set[bytes] = set()
        self._waiting: dict[bytes, None] = {}
        """Nodes that try to register now, and whose keys go first."""
        self._outdated = True
        self._work = asyncio.Event()

    def admission_changed(self) -> None:
        self._outdated = True
        self._work.set()

    def lacks_entry(self, mac: bytes) -> None:
        self._whitelist.lacks(mac)
        self.admission_changed()

    def lacks_key(self, mac: bytes) -> None:
        if len(self._waiting) < len(NODE_ADDRESSES):
            self._waiting[mac] = None
            self._work.set()

    async def run(self) -> None:
        while True:
            self._work.clear()
            await self._serve_waiting()
            if self._outdated:
                self._outdated = False
                await self._load_keys()
                allowed = self._admission.allow_list()
                wanted = None if allowed is None else {mac for mac in allowed if len(mac) == MAC_SIZE}
                self._report("whitelist", await self._whitelist.make(wanted))
            problem = "the modem does not take the keys of all nodes; its firmware may be built for too few"
            self._report("keys", problem if self._refused else None)
            await self._work.wait()

    async def _load_keys(self) -> None:
        keyed = self._admission.keyed() if self._with_keys else ()
        wanted = [mac for mac in keyed if len(mac) == MAC_SIZE and self._admission.admits(mac)]
        self._refused.intersection_update(wanted)
        self._offered = {mac: self._offered[mac] for mac in wanted if mac in self._offered}
        for mac in wanted:
            await self._serve_waiting()
            await self._load_key(mac)

    async def _serve_waiting(self) -> None:
        while self._waiting:
            mac, _ = self._waiting.popitem()
            self._offered.pop(mac, None)
            await self._load_key(mac)
            if mac in self._refused:
                self._listener.node_refused(mac, "the modem does not take its key")

    async def _load_key(self, mac: bytes) -> None:
        key = self._admission.key(mac)
        if key is None or self._offered.get(mac) == (digest := hashlib.sha256(key).digest()):
            return
        self._refused.discard(mac)
        if len(key) != KEY_SIZE or not await self._dialogue.set(Pib.NODE_KEY, mac + key):
            self._refused.add(mac)
        self._offered[mac] = digest
