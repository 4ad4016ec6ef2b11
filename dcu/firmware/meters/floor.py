"""Decides which updates use the line now, and how.

A block does not name its image, so a meter that is in the middle of one image would take a broadcast block of another.
Hence one group has the floor at a time, and nothing is broadcast while a meter outside it has begun.
"""

import asyncio
from collections import Counter, defaultdict
from collections.abc import Callable

from dcu.firmware.meters.seat import Group, Seat, Way
from dcu.meters.meter import Meter

_UNICASTS_AT_ONCE = 4
_KEEP_ALIVE_SHARE = 0.75
_REVIEW_INTERVAL = 60.0


class Floor:
    def __init__(self, threshold: Callable[[], int]) -> None:
        """`threshold` gives the fewest meters for a broadcast, or 0 for none at all."""
        self.threshold = threshold
        self._seats: dict[Seat, None] = {}
        self._review_due: asyncio.Handle | None = None
        self._is_due_soon = False
        self.leader: Group | None = None
        self.audience: list[Seat] = []
        """Those of the leading group that take part now. It is empty while others are in the way."""
        self._cohort: set[Seat] = set()
        self._bystanders: list[Seat] = []
        self._departed: list[Seat] = []
        self._strangers: list[Seat] = []
        self.has_news = asyncio.Event()
        """There may be something to broadcast. Whoever finds that there is not clears it."""
        self.is_broadcasting = False
        self._is_planning = False

    def add(self, seat: Seat) -> None:
        self._seats[seat] = None
        self.changed()

    def remove(self, seat: Seat) -> None:
        del self._seats[seat]
        self._departed.append(seat)
        self.changed()

    def changed(self) -> None:
        if not self._is_due_soon:
            self.close()
            self._review_due, self._is_due_soon = asyncio.get_running_loop().call_soon(self._review), True

    def plan_again(self) -> None:
        self.has_news.set()
        self.set_planning(True)

    def set_planning(self, is_planning: bool) -> None:
        """Meanwhile the audience is sent nothing by unicast."""
        self._is_planning = is_planning
        self.changed()

    def expose_bystanders(self) -> None:
        """A broadcast is about to go, and those that are in the middle of something else may be back any moment."""
        for seat in self._bystanders:
            if not seat.record.exposed:
                seat.record.exposed = True
                seat.save()

    def eavesdroppers(self) -> list[Meter]:
        """While its association is open, a meter would hold a broadcast under other keys against us, or take it."""
        return [seat.meter for seat in self._strangers if seat.is_listening]

    def close(self) -> None:
        if self._review_due:
            self._review_due.cancel()
        self._is_due_soon = False

    def _review(self) -> None:
        self._is_due_soon = False
        active, groups = [seat for seat in self._seats if seat.is_active], defaultdict(list)
        for seat in active:
            if seat.group and seat.group.seal:
                groups[seat.group].append(seat)
        large = {group: seats for group, seats in groups.items() if 0 < self.threshold() <= len(seats)}

        def rank(group: Group) -> tuple[int, bool, int]:
            return sum(seat.record.begun for seat in large[group]), group == self.leader, len(large[group])

        self.leader = leader = max(large, key=rank, default=None)
        self._bystanders = [seat for seat in self._seats if seat.group not in (None, leader) and seat.record.begun]
        self._departed = [seat for seat in self._departed if seat.needs_association and seat.is_listening]
        self._strangers = [
            seat
            for seat in (*self._seats, *self._departed)
            if leader and seat.group and seat.group != leader and seat.needs_association
            if seat.group.seal != leader.seal or (seat.record.begun and not seat.record.activated)
        ]
        is_clear = leader is not None and not any(seat.is_expected for seat in self._bystanders)
        audience = self._seat(large[leader]) if leader and is_clear else []
        if not set(audience) <= set(self.audience):
            self._is_planning = True
            self.has_news.set()
        self.audience, self._cohort = audience, set(audience)
        yielding = {group for group, seats in large.items() if group != leader and self._has_far_to_go(seats)}
        self._assign({seat: self._way(seat, yielding) for seat in active})
        if leader and not is_clear:
            self._review_due = asyncio.get_running_loop().call_later(_REVIEW_INTERVAL, self.changed)

    def _seat(self, group: list[Seat]) -> list[Seat]:
        """As many as can be kept in their associations. The others follow together when these are nearly done."""

        def share(seat: Seat) -> float:
            return seat.needs_association * seat.keep_alive_time / seat.keep_alive_interval

        if sum(map(share, group)) <= _KEEP_ALIVE_SHARE:
            return group
        seated = [seat for seat in group if seat in self._cohort]
        if len(seated) < self.threshold():
            taken = sum(map(share, seated))
            for seat in sorted(group, key=lambda seat: not seat.record.begun):
                if seat not in self._cohort and (taken := taken + share(seat)) <= _KEEP_ALIVE_SHARE:
                    seated.append(seat)
        return seated or group[:1]

    def _has_far_to_go(self, group: list[Seat]) -> bool:
        """Whether it lacks so much that broadcasting all of the image is called for anyway."""
        done = [seat.record.percent if seat.record.begun else 0 for seat in group]
        return sum(100 - percent for percent in done) >= 100 * self.threshold()

    def _way(self, seat: Seat, yielding: set[Group]) -> Way:
        if seat.group is None or self.leader is None:
            return Way.UNICAST
        if seat.group != self.leader:
            return Way.WAIT if not seat.record.begun else Way.YIELD if seat.group in yielding else Way.UNICAST
        if seat not in self._cohort or (self._is_planning and seat.is_deaf):
            return Way.WAIT
        return Way.LISTEN if self._is_planning else Way.UNICAST

    def _assign(self, ways: dict[Seat, Way]) -> None:
        """A few meters on each line get blocks at a time: first those that are at it, or in the way of a broadcast."""
        taken: Counter[object] = Counter()
        for seat in sorted(ways, key=lambda seat: (seat.way is not Way.UNICAST, not seat.record.begun)):
            way, link = ways[seat], seat.meter.link
            if way is Way.UNICAST and link:
                taken[link.line] += 1
                way = way if taken[link.line] <= _UNICASTS_AT_ONCE else Way.WAIT
            if way is not seat.way:
                seat.way = way
                seat.news.set()
