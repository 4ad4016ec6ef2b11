"""Changes the group key. Every step can be repeated, so after any interruption the work simply begins again."""

import asyncio
import logging
from collections.abc import Callable
from dataclasses import replace

from plc.g3 import messages as m
from plc.g3.dialogue import Dialogue
from plc.g3.joins import JOIN_TIMEOUT, Joins
from plc.g3.memory import Standing
from plc.g3.numbers import KEY_SIZE, Lbp
from plc.g3.paths import Answer
from plc.g3.presence import Presence
from plc.g3.roster import SAVE_RETRY, Member, Roster
from plc.g3.startup import load_group_keys
from plc.modem import Admission

log = logging.getLogger(__name__)

_ATTEMPTS = 3
_JOINED = (Standing.PRESENT, Standing.ABSENT)


class Rotation:
    def __init__(
        self, dialogue: Dialogue, roster: Roster, presence: Presence, joins: Joins, admission: Admission
    ) -> None:
        self._dialogue = dialogue
        self._roster = roster
        self._presence = presence
        self._joins = joins
        self._admission = admission
        self._lane = asyncio.Semaphore()

    async def switch(self, next_key: bytes) -> None:
        """The next key is on disk already, which also keeps further meters from joining."""
        network = self._roster.running
        generation = network.generation + 1
        await self._joins.settle()
        await self._dialogue.require(Lbp.NEXT_GROUP_KEY, next_key)
        # The firmware would give the MAC the key only at the end, and not hear the meters that use it until then.
        await load_group_keys(self._dialogue, network)
        await self._dialogue.insist(m.RekeyPhase(begin=True))
        for _ in range(_ATTEMPTS):
            await self._call_the_doubtful()
            for member in self._roster.having(Standing.PRESENT):
                if member.record.generation < generation and await self._distribute(member):
                    self._roster.update(member, member.record._replace(generation=generation))
        # First, because a relay that uses the new key can pass nothing to those that lack it.
        for member in self._roster.having(Standing.PRESENT):
            if member.record.generation < generation:
                await self._put_out(member)
        holders = [member for member in self._roster.having(*_JOINED) if member.record.generation == generation]
        # Only the first hop confirms the order, so those beyond it are told twice.
        for member in holders + [each for each in holders if each.position is None or each.position.level]:
            await self._activate(member)
        await self._dialogue.insist(m.RekeyPhase(begin=False))
        network = replace(network, key=next_key, slot=1 - network.slot, generation=generation, next_key=None)
        async with self._joins.paused:
            while not await self._roster.save_network(network):
                log.warning("the new group key cannot be stored as the active one; trying again")
                await asyncio.sleep(SAVE_RETRY)
            # Not the firmware's own command for this: it has no confirm, and swaps the slots back if it is repeated.
            await load_group_keys(self._dialogue, network)

    async def left_behind(self) -> list[bytes]:
        """Only with the old key gone does it show who missed the order to use the new one."""
        generation = self._roster.running.generation
        for member in self._roster.having(Standing.PRESENT):
            for _ in range(_ATTEMPTS):
                if member.node is None or await self._presence.check(member) is Answer.YES:
                    break
            if member.record.standing is Standing.ABSENT:
                await self._presence.kick(member)
        return [
            member.record.eui
            for member in self._roster.having(*_JOINED)
            if member.record.generation < generation or member.record.standing is Standing.ABSENT
        ]

    async def _call_the_doubtful(self) -> None:
        """It is the last chance to reach them: to find them present, or to kick those that are to be out."""
        for member in self._roster.having(Standing.APPLYING, Standing.ABSENT, Standing.EXPELLED):
            if member.failures < _ATTEMPTS:
                await self._presence.check(member)

    async def _distribute(self, member: Member) -> bool:
        """The key travels in an EAP-PSK exchange of its own, so under the member's key."""
        eui = member.record.eui
        key = self._admission.key(eui)
        if member.record.standing is not Standing.PRESENT or key is None or len(key) != KEY_SIZE:
            return False
        await self._dialogue.require(Lbp.PSK, key)
        if await self._order(member, lambda done: done.eui == eui, distribute=True):
            return True
        self._presence.doubt(member)
        return False

    async def _activate(self, member: Member) -> None:
        for _ in range(_ATTEMPTS):
            # Here the firmware reports whichever EUI and address its slot had last.
            if member.record.standing not in _JOINED or await self._order(member, lambda _: True, distribute=False):
                return

    async def _order(self, member: Member, is_ours: Callable[[m.JoinComplete], bool], *, distribute: bool) -> bool:
        request = m.Rekey(member.record.address, member.record.eui, distribute)
        done = await self._dialogue.ask(request, m.JoinComplete, is_ours, timeout=JOIN_TIMEOUT, lane=self._lane)
        return done is not None

    async def _put_out(self, member: Member) -> None:
        """If it still hears us, it joins again now instead of when it finds itself deaf."""
        for _ in range(_ATTEMPTS):
            self._presence.give_up(member, Standing.ABSENT)
            await self._presence.kick(member)
            if await self._presence.check(member) is not Answer.YES:
                return
