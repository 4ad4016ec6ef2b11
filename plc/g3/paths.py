"""Finds whether a member answers, and by which way.

A path discovery is one small frame each way along the known route, where a route discovery floods the network, so the
second is only for when the first fails. Every G3 stack answers both, whereas a meter is free to ignore an ICMPv6 echo.
"""

import asyncio
from enum import Enum, auto

from plc.g3 import messages as m
from plc.g3.dialogue import Dialogue
from plc.g3.numbers import NEIGHBOUR_LQI, Mac, Medium, Status
from plc.g3.roster import Member, Roster
from plc.modem import Carrier, Position

_LINE_TIMEOUT = 120.0
"""The modem itself gives up on a route after 40 s, and may first have to finish with another."""
_BUSY = {Status.BUSY, Status.NO_BUFFERS, Status.QUEUE_FULL}
_PHASE_STEPS = 6
_PHASES = (1, 3, 2)  # by steps of 60 degrees; three more steps are the same phase with its wires swapped


class Answer(Enum):
    YES = auto()
    NO = auto()
    UNKNOWN = auto()
    """The modem did not get to ask."""


class Paths:
    def __init__(self, dialogue: Dialogue, roster: Roster, max_hops: int) -> None:
        self._dialogue = dialogue
        self._roster = roster
        self._max_hops = max_hops
        self._tracing = asyncio.Semaphore()
        self._flooding = asyncio.Semaphore()  # a route confirm does not say which address it is for

    async def probe(self, member: Member) -> Answer:
        if await self._trace(member):
            return Answer.YES
        request = m.RouteRequest(member.record.address, self._max_hops)
        confirm = await self._dialogue.ask(request, m.RouteConfirm, timeout=_LINE_TIMEOUT, lane=self._flooding)
        if confirm is None or confirm.status in _BUSY:
            return Answer.UNKNOWN
        if confirm.status != Status.SUCCESS:
            return Answer.NO
        await self._trace(member)
        return Answer.YES

    async def read_signal(self, member: Member) -> None:
        """The modem knows how well it hears the first node on the way."""
        nearest = member
        for _ in range(member.position.level if member.position else 0):
            if not (nearest.position and (parent := self._roster.by_mac.get(nearest.position.parent or b""))):
                return
            nearest = parent
        entry = await self._dialogue.get(Mac.NEIGHBOUR, nearest.record.address)
        if entry and len(entry) > NEIGHBOUR_LQI:
            member.lqi = entry[NEIGHBOUR_LQI]

    async def _trace(self, member: Member) -> bool:
        address = member.record.address
        confirm = await self._dialogue.ask(
            m.PathRequest(address),
            m.PathConfirm,
            lambda each: each.address == address,
            timeout=_LINE_TIMEOUT,
            lane=self._tracing,
        )
        if confirm is None or confirm.status != Status.SUCCESS:
            return False
        self._learn(confirm.forward)
        return True

    def _learn(self, hops: list[m.Hop]) -> None:
        """A path gives the place of each relay on it too."""
        parent: bytes | None = None
        carriers: tuple[Carrier, ...] = ()
        steps: int | None = 0
        for level, hop in enumerate(hops):
            member = self._roster.by_address.get(hop.address)
            if member is None:
                return
            by_radio = hop.medium_in == Medium.RF
            carriers += (Carrier.RF if by_radio else Carrier.PLC,)
            is_known = not by_radio and hop.phase_difference < _PHASE_STEPS
            steps = steps + hop.phase_difference if steps is not None and is_known else None
            member.position = Position(parent, level, None, 0 if steps is None else _PHASES[steps % 3], carriers)
            parent = member.record.eui


def position(member: Member) -> Position | None:
    known = member.position
    if known is None or member.lqi is None or known.hops[0] is Carrier.RF:  # a radio's LQI is not a noise ratio
        return known
    return known._replace(snr=member.lqi / 4 - 10)
