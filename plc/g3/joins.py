"""Answers the meters that ask to join. The modem runs EAP-PSK, with whatever key it holds as it gets our answer."""

import asyncio
import contextlib
import logging
import math

from plc.g3 import messages as m
from plc.g3.dialogue import Dialogue
from plc.g3.memory import Standing
from plc.g3.numbers import DEMO_PSK, KEY_SIZE, NO_ADDRESS, Lbp
from plc.g3.presence import Presence
from plc.g3.roster import Member, Roster
from plc.g3.startup import LBP_TIMEOUT
from plc.modem import Admission, Listener

log = logging.getLogger(__name__)

JOIN_TIMEOUT = 2 * LBP_TIMEOUT + 10.0
"""By then the modem has repeated its last message once, and given up."""
_MAX_STRAYS = 16


class _Declined(Exception):
    """With the reason."""


class _Displaced(Exception):
    """A later applicant has taken this one's slot in the modem, and would get the answer in its place."""


class Joins:
    def __init__(
        self, dialogue: Dialogue, roster: Roster, presence: Presence, admission: Admission, listener: Listener
    ) -> None:
        self._dialogue = dialogue
        self._roster = roster
        self._presence = presence
        self._admission = admission
        self._listener = listener
        self.paused = asyncio.Lock()
        """Held while the modem's group key is not the one on disk."""
        self._loop = asyncio.get_running_loop()
        self._applicant = b""
        self._is_waiting = False
        self._strays: list[m.JoinComplete] = []
        self._work = asyncio.Event()
        self._timers: dict[Member, asyncio.TimerHandle] = {}
        self._last_offer = self._loop.time()

    def requested(self, eui: bytes) -> None:
        self._applicant, self._is_waiting = eui, True
        self._work.set()

    def completed(self, join: m.JoinComplete) -> None:
        member = self._roster.by_address.get(join.address)
        if member and member.record.eui == join.eui:
            if timer := self._timers.pop(member, None):
                timer.cancel()
            if member.record.standing is not Standing.PRESENT:
                self._presence.heard(member)
        elif self._roster.running.next_key is None and len(self._strays) < _MAX_STRAYS:
            # Two meters share a key, and one has slipped in with the other's address.
            if member and member.record.standing is Standing.APPLYING:
                self._presence.give_up(member, Standing.OUTSIDE)
            self._strays.append(join)
            self._work.set()

    async def settle(self) -> None:
        """Waits for the joins that are under way."""
        while self._loop.time() < self._last_offer + JOIN_TIMEOUT and self._roster.having(Standing.APPLYING):
            await asyncio.sleep(1)

    async def run(self) -> None:
        try:
            while await self._work.wait():
                self._work.clear()
                if self._is_waiting:
                    self._is_waiting = False
                    with contextlib.suppress(_Displaced):
                        await self._answer(self._applicant)
                while self._strays:
                    stray = self._strays.pop()
                    log.warning("%s has joined with an address that is not its own", stray.eui.hex(":"))
                    await self._dialogue.tell(m.Kick(stray.address, stray.eui))
        finally:
            for timer in self._timers.values():
                timer.cancel()

    async def _answer(self, eui: bytes) -> None:
        try:
            await self._admit(eui)
        except _Declined as reason:
            member = self._roster.by_mac.get(eui)
            if member and member.record.standing is Standing.EXPELLED:
                self._presence.give_up(member, Standing.OUTSIDE)
            elif member and member.node:
                self._presence.doubt(member)
            self._listener.node_refused(eui, str(reason))
            await self._dialogue.tell(m.Assign(eui, NO_ADDRESS), lambda: self._require_slot(eui))

    async def _admit(self, eui: bytes) -> None:
        def still_welcome() -> None:
            self._require_slot(eui)
            self._key_of(eui)

        key = self._key_of(eui)
        member = self._roster.enrol(eui)
        if member is None:
            raise _Declined("no short address is left")
        self._last_offer = self._loop.time()
        self._note_application(member)
        # A member whose address is on disk is let in even if the disk takes nothing more.
        if not await self._roster.save(member) and member.saved is None:
            self._presence.expect(member, math.inf)
            raise _Declined("its address cannot be stored")
        still_welcome()
        if not await self._dialogue.set(Lbp.PSK, key):
            raise _Declined("the modem refuses its key")
        async with self.paused:
            await self._dialogue.tell(m.Assign(eui, member.record.address), still_welcome)
        if member not in self._timers:
            self._timers[member] = self._loop.call_later(JOIN_TIMEOUT, self._timed_out, member)

    def _note_application(self, member: Member) -> None:
        """The join is counted ahead, since the word of its success may be lost. Further attempts write nothing."""
        record = member.record._replace(generation=self._roster.running.generation)
        if record.standing is not Standing.APPLYING:
            record = record._replace(standing=Standing.APPLYING, joins=record.joins + 1)
            member.failures, member.due = 0, math.inf
        if member.due == math.inf:
            self._presence.expect(member, JOIN_TIMEOUT)
        self._roster.update(member, record)
        self._roster.withdraw(member)

    def _key_of(self, eui: bytes) -> bytes:
        if not self._admission.admits(eui):
            raise _Declined("it is not admitted")
        key = self._admission.key(eui)
        if key is None:
            raise _Declined("there is no key for it")
        if len(key) != KEY_SIZE:
            raise _Declined(f"its key does not have {KEY_SIZE} bytes")
        if key == DEMO_PSK:
            raise _Declined("its key is the vendor's published demo key")
        if self._roster.running.next_key is not None:
            raise _Declined("the group key is being changed")
        return key

    def _require_slot(self, eui: bytes) -> None:
        if eui != self._applicant:
            raise _Displaced
        self._is_waiting = False

    def _timed_out(self, member: Member) -> None:
        del self._timers[member]
        if member.record.standing is Standing.APPLYING:
            self._listener.node_refused(member.record.eui, "it did not finish joining; its key is probably wrong")
