"""Keeps track of who is there. A G3 meter that loses power or its link says nothing, and neither does the modem."""

import asyncio
import contextlib
import math
from collections.abc import Iterable
from operator import attrgetter

from plc.g3 import messages as m
from plc.g3.dialogue import Dialogue
from plc.g3.memory import Standing
from plc.g3.paths import Answer, Paths
from plc.g3.roster import Member, Roster
from plc.modem import Admission

_QUIET_TIME = 4 * 3600.0  # under the six hours that an unused route lasts, so that the probe needs no flood
_QUIET_TIME_PER_MEMBER, _SHORTEST_QUIET_TIME = 60.0, 120.0  # a small network can afford to know sooner
_SOON = 10.0
_REST_PER_SECOND_OF_PROBE = 9
_SHORTEST_REST, _LONGEST_REST = 0.05, 30.0  # a slow probe has spent its time waiting, and not on the line
_URGENT_SPEED_UP = 3
_FIRST_RETRY, _LAST_RETRY = 60.0, 2 * 3600.0
_FAILURES_TO_LEAVE = 3

_UNWANTED = (Standing.EXPELLED, Standing.OUTSIDE)


class Presence:
    """Probes one member at a time and rests in between, so its share of the line does not grow with the network."""

    def __init__(self, dialogue: Dialogue, roster: Roster, paths: Paths, admission: Admission) -> None:
        self._dialogue = dialogue
        self._roster = roster
        self._paths = paths
        self._admission = admission
        self._now = asyncio.get_running_loop().time
        self._wake = asyncio.Event()
        self._urgent: dict[Member, None] = {}
        self._asleep_until = 0.0
        self._last_was_present = False

    def announce_all(self) -> None:
        for member in self._roster.by_mac.values():
            member.failures = 0
            self.expect(member, math.inf if member.record.standing is Standing.OUTSIDE else _SOON)
        self.expel_unadmitted()
        for member in self._roster.having(Standing.PRESENT):
            self._roster.set_standing(member, Standing.PRESENT)

    def expel_unadmitted(self) -> None:
        for member in self._roster.having(Standing.APPLYING, Standing.PRESENT, Standing.ABSENT):
            if not self._admission.admits(member.record.eui):
                self._roster.set_standing(member, Standing.EXPELLED)
                member.failures = 0
                self.doubt(member)

    def heard(self, member: Member, *, has_route: bool = False) -> None:
        member.failures = 0
        if member.record.standing in _UNWANTED:
            self._roster.set_standing(member, Standing.EXPELLED)
            self.doubt(member)
            return
        if member.position:
            self.expect(member, self._quiet_time)
        else:  # the first request to it finds a route, and then a probe needs no flood of its own
            self.expect(member, min(0 if has_route else _SOON, member.due - self._now()))
        self._roster.set_standing(member, Standing.PRESENT)

    def doubt(self, member: Member) -> None:
        if member not in self._urgent:
            self.expect(member, 0, urgent=True)

    def unroutable(self, member: Member) -> None:
        """The modem has sought a route for a packet in vain, which is as good as a probe."""
        if member.node:
            self._missed(member)

    def unanswered(self, member: Member) -> None:
        member.failures = max(member.failures, 1)
        self.doubt(member)

    def give_up(self, member: Member, standing: Standing) -> None:
        self._roster.set_standing(member, standing)
        member.failures = 0
        self.expect(member, math.inf if standing is Standing.OUTSIDE else _FIRST_RETRY)

    def expect(self, member: Member, within: float, *, urgent: bool = False) -> None:
        """It is probed then, unless it is heard first."""
        member.due = self._now() + within
        if urgent:
            self._urgent[member] = None
        else:
            self._urgent.pop(member, None)
        if urgent or member.due < self._asleep_until:
            self._wake.set()

    async def kick(self, member: Member) -> None:
        await self._dialogue.tell(m.Kick(member.record.address, member.record.eui))

    async def check(self, member: Member) -> Answer:
        before = member.record
        answer = await self._paths.probe(member)
        if (member.record.standing, member.record.joins) != (before.standing, before.joins):
            return answer  # what has happened meanwhile is newer
        if answer is Answer.UNKNOWN:
            self.expect(member, _FIRST_RETRY, urgent=member in self._urgent)
        elif answer is Answer.NO:
            self._missed(member)
        elif before.standing in _UNWANTED:
            self.give_up(member, Standing.EXPELLED)  # nothing confirms a kick, so it is looked for again
            await self.kick(member)
        else:
            self.heard(member)
            self.expect(member, self._quiet_time)
        return answer

    async def run(self) -> None:
        rested = self._now()
        while True:
            is_rested = self._now() >= rested
            if member := self._choose(self._urgent) or (is_rested and self._choose(self._roster.by_mac.values())):
                began, self._last_was_present = self._now(), member.node is not None
                await self.check(member)
                gap = min(_SHORTEST_REST + _REST_PER_SECOND_OF_PROBE * (self._now() - began), _LONGEST_REST)
                rested = self._now() + gap
                await asyncio.sleep(gap / _URGENT_SPEED_UP)
                continue
            members = self._roster.by_mac.values() if is_rested else self._urgent
            self._asleep_until = min([math.inf if is_rested else rested, *(each.due for each in members)])
            self._wake.clear()
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(min(max(self._asleep_until - self._now(), _SHORTEST_REST), _QUIET_TIME)):
                    await self._wake.wait()

    @property
    def _quiet_time(self) -> float:
        return min(max(_QUIET_TIME_PER_MEMBER * len(self._roster.by_mac), _SHORTEST_QUIET_TIME), _QUIET_TIME)

    def _choose(self, members: Iterable[Member]) -> Member | None:
        """The present and the missing take turns, so that a crowd of either delays neither."""
        now = self._now()
        due = [each for each in members if each.due <= now]
        in_turn = [each for each in due if (each.node is None) == self._last_was_present]
        return min(in_turn or due, key=attrgetter("due"), default=None)

    def _missed(self, member: Member) -> None:
        member.failures += 1
        if member.record.standing is Standing.OUTSIDE:
            self.expect(member, math.inf)
        elif member.record.standing is not Standing.PRESENT:
            self.expect(member, min(_FIRST_RETRY * 2 ** min(member.failures, 16), _LAST_RETRY))
        elif member.failures < _FAILURES_TO_LEAVE:
            self.expect(member, _SOON, urgent=True)
        else:
            self.give_up(member, Standing.ABSENT)
