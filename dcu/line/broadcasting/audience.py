"""Who hears a broadcast, and its turn on the line.

A frame has no address but its seal. So it is sent only if it is right for every meter that could open it.
"""

import asyncio
import contextlib
from collections import defaultdict
from collections.abc import AsyncIterator, Awaitable, Callable, Hashable, Iterable
from typing import NamedTuple

from dcu.dlms import apdu
from dcu.dlms.services import Code, Request
from dcu.meters.broadcast import Broadcaster, Seal
from dcu.meters.broadcast_rules import Subject
from dcu.meters.gate import Priority, Ticket
from dcu.meters.links.link import POWER_LINE
from dcu.meters.links.power_line import ROUND_TRIPS_AT_ONCE
from dcu.meters.meter import Meter
from dcu.meters.registry import Registry
from dcu.security.credentials import Role
from plc.modem import NotSent

MOST_SEALS = 8
"""Each frame under a key that is not theirs is a failed decryption in the logs of all other meters."""

_METERS_AT_ONCE = 3
_GAP = 1.0


class NotBroadcast(Exception):
    """Nothing was sent."""

    def __init__(self, message: str, code: Code = Code.READ_WRITE_DENIED) -> None:
        super().__init__(message)
        self.code = code


class Plan(NamedTuple):
    groups: dict[Seal, list[Meter]]
    left_out: dict[Meter, str]
    """Each with the reason."""

    @property
    def reached(self) -> list[Meter]:
        return [meter for group in self.groups.values() for meter in group]

    def require_some(self) -> "Plan":
        if not self.groups:
            reasons = list(dict.fromkeys(self.left_out.values()))[:3]
            raise NotBroadcast("; ".join(reasons) or "no meter is on the power line")
        return self


class Audience:
    def __init__(self, broadcaster: Broadcaster, registry: Registry) -> None:
        self.broadcaster = broadcaster
        self._registry = registry
        self._turn = asyncio.Lock()

    def meters(self) -> list[Meter]:
        """Also the absent ones: a meter may hear us although we do not hear it."""
        return self._registry.listed_on(*POWER_LINE)

    def require_modem(self) -> None:
        if not self.broadcaster.links.is_up:
            raise NotBroadcast("the modem is down", Code.TEMPORARY_FAILURE)

    def plan(
        self, subject: Subject, form: Callable[[Meter], Hashable], objection: Callable[[Meter], str] = lambda _: ""
    ) -> Plan:
        """Meters can share a frame if their `form` is equal. An `objection` says why one must not get it."""
        by_seal: defaultdict[Seal, list[Meter]] = defaultdict(list)
        plan, words = Plan({}, {}), subject.replace("_", " ")
        for meter in self.meters():
            seal = Seal.of(meter, Role.BROADCAST) if Role.BROADCAST in meter.family.clients else None
            if seal:
                by_seal[seal].append(meter)
            if subject not in meter.family.broadcast.allows:
                plan.left_out[meter] = f"the family {meter.family.name} allows no broadcast of the {words}"
            elif not seal:
                plan.left_out[meter] = "its broadcast key is missing"
        refusing = set(plan.left_out)

        def obstacle(seal: Seal, wanted: Hashable) -> str:
            if len(plan.groups) == MOST_SEALS:
                return f"the meters have more than {MOST_SEALS} broadcast keys"
            for other in (meter for own, group in by_seal.items() for meter in group if seal.opens_for(meter, own)):
                if other in refusing or form(other) != wanted:
                    return f"{other} would hear the same frame, which is not right for its family {other.family.name}"
                if problem := objection(other):
                    return f"{other} would hear the frame, and {problem}"
            return ""

        for seal, group in sorted(by_seal.items(), key=lambda entry: -len(entry[1])):
            if willing := [meter for meter in group if meter not in refusing]:
                if reason := obstacle(seal, form(willing[0])):
                    plan.left_out.update(dict.fromkeys(willing, reason))
                else:
                    plan.groups[seal] = willing
        return plan

    def fits(self, request: Request, seal: Seal, group: list[Meter]) -> bool:
        """Blocks need answers, so a broadcast is one frame."""
        room = min([self.broadcaster.links.max_pdu, *filter(None, (meter.record.max_pdu for meter in group))])
        return len(apdu.encode(request)) + seal.overhead <= room

    @contextlib.asynccontextmanager
    async def alone(self) -> AsyncIterator[None]:
        """The whole line, so that nothing waits in the modem ahead of the frame."""
        line = self.broadcaster.links.line
        async with self._turn:
            with contextlib.ExitStack() as places:
                for _ in range(ROUND_TRIPS_AT_ONCE):
                    await line.enter(ticket := Ticket(Priority.REQUESTED))
                    places.callback(line.leave, ticket)
                yield

    async def send(self, request: Request, seal: Seal) -> str:
        """Gives the cause of a failure."""
        try:
            async with self.alone():
                await self.broadcaster.send(request, seal)
        except NotSent as error:
            return str(error) or "it did not leave"
        await asyncio.sleep(_GAP)  # for the relays, and for the meters to store it
        return ""


async def visit_each(meters: Iterable[Meter], visit: Callable[[Meter], Awaitable[None]]) -> None:
    """A few at a time."""
    queue = iter(meters)

    async def work() -> None:
        for meter in queue:
            await visit(meter)

    async with asyncio.TaskGroup() as workers:
        for _ in range(_METERS_AT_ONCE):
            workers.create_task(work())
