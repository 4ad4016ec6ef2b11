"""Follows links as they come and go, and gives each to the meter that it leads to."""

import asyncio
import contextlib
import logging
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

from dcu.clock import Clock
from dcu.events.log import EventLog
from dcu.meters.associations.association import NAME_REQUEST, Association
from dcu.meters.associations.channel import Channel
from dcu.meters.associations.client import PUBLIC_CLIENT, Client
from dcu.meters.associations.history import History
from dcu.meters.associations.notifications import Listener
from dcu.meters.gate import Priority
from dcu.meters.job import Unanswered
from dcu.meters.links.link import Link, Medium
from dcu.meters.meter import Deleted, HandshakeFailed, Inaccessible, Meter
from dcu.meters.registry import Full, Registry
from dcu.meters.survey import Unidentified, read_name, survey
from dcu.security.credentials import Role
from dcu.tasks import Tasks, wait_at_most

log = logging.getLogger(__name__)

GRACE = 60.0
"""How long a meter stays present while we cannot tell: after a start, or the loss of the modem or a connection."""

_ADMITTED_AT_ONCE = 4
_SURVEY_PATIENCE = 2.0
_MOST_REPORTS = 4
_FIRST_RETRY, _LONGEST_RETRY = 5.0, 900.0
_LOOKS, _BETWEEN_LOOKS = 20, 0.25
_SAVE_INTERVAL = 6 * 3600.0


@dataclass(slots=True)
class _Contact:
    association: Association
    listener_of: Callable[[Meter], Listener]
    task: asyncio.Task[None] | None = None
    meter: Meter | None = None

    @property
    def link(self) -> Link:
        return self.association.channel.link

    def receive(self, address: int, raw: bytes) -> None:
        if self.meter:
            self.listener_of(self.meter).receive(self.association, address, raw)

    def start(self, task: asyncio.Task[None] | None) -> None:
        """Ends the work in progress, if there is any."""
        if self.task:
            self.task.cancel()
        self.task = task
        if task:
            task.add_done_callback(self._let_go)

    def _let_go(self, task: asyncio.Task[None]) -> None:
        if self.task is task:
            self.task = None


class Fleet:
    def __init__(self, registry: Registry, events: EventLog, clock: Clock) -> None:
        self._events = events
        self._listener_of = cache(lambda meter: Listener(meter, events, clock, self._tasks))
        """Most meters never send anything unasked."""
        self._registry = registry
        self._clock = clock
        self._tasks = Tasks()
        self._contacts: dict[Link, _Contact] = {}
        self._in_grace: dict[Meter, asyncio.TimerHandle] = {}
        self._refused: set[str] = set()
        self.on_reachable: list[Callable[[Meter], None]] = []
        self._reported: dict[str, set[str]] = {}
        self._wanted: dict[str, asyncio.Event] = {}
        self._hung_up: set[str] = set()
        self._admissions = {medium: asyncio.Semaphore(_ADMITTED_AT_ONCE) for medium in Medium}

    async def run(self) -> None:
        for meter in self._registry.listed():
            self._begin_grace(meter)
        try:
            while True:
                await asyncio.sleep(_SAVE_INTERVAL)
                self._save_contacts()
        finally:
            await self._tasks.close()
            self._save_contacts()
            for timer in self._in_grace.values():
                timer.cancel()

    def link_up(self, link: Link) -> None:
        contact = self._contacts[link] = _Contact(
            Association(Channel(link, History()), self._registry.client_addresses), self._listener_of
        )
        known = self._registry.last_at(link.location)
        # A modem that announces the same serial number from the same address costs no air time to recognise.
        is_same = known and link.serial and known.record.serial == link.serial and not known.link
        was_deleted = known and known.record.change_seq and not known.record.listed
        if known and is_same and not was_deleted:
            self._attach(contact, known)
            self._registry.set_present(known, True)
        contact.start(self._tasks.spawn(self._admit(contact)))

    def link_down(self, link: Link, *, device_gone: bool) -> None:
        contact = self._contacts.pop(link)
        contact.association.channel.close()
        if link.wired and contact.task and not contact.task.done():
            # Some meters hang up on the public client, or on its release. Next time the other client goes first.
            self._hung_up ^= {link.location}
            if not contact.meter:
                self._report(link.location, "the connection ended before it gave its name")
        contact.start(None)
        if device_gone:
            self._reported.pop(link.location, None)
        if meter := contact.meter:
            self._registry.current(meter)
            meter.attach(None)
            if device_gone:
                self._registry.set_present(meter, False)
            else:
                self._begin_grace(meter)

    def settled(self, medium: Medium, location: str | None = None) -> None:
        undecided = {link.location for link, contact in self._contacts.items() if contact.meter is None}
        for meter in list(self._in_grace):
            record = meter.record
            if record.medium == medium and location in (None, record.location) and record.location not in undecided:
                self._end_grace(meter)

    async def pause(self, location: str, seconds: float) -> None:
        wanted = self._wanted[location] = asyncio.Event()
        await wait_at_most(seconds, wanted)

    async def look_for(self, meter: Meter) -> None:
        """Tries a wired meter that has no link at once, and waits a little. One on the power line joins by itself."""
        if not meter.link and (wanted := self._wanted.get(meter.record.location)):
            wanted.set()
            for _ in range(_LOOKS):
                await asyncio.sleep(0 if meter.link else _BETWEEN_LOOKS)

    def delete(self, meter: Meter) -> None:
        """A meter that is still connected stays off the list until it next joins."""
        if meter.link:
            contact = self._contacts[meter.link]
            contact.start(None)
            contact.association.channel.close()
            contact.meter = None
            meter.attach(None)
        self._registry.delete(meter)

    def identify_again(self, meter: Meter) -> None:
        """Reads the meter's name and details afresh, now or when it is back, and lifts any hold after a refusal."""
        meter.forget_refusals()
        meter.record.surveyed = False
        self._refused.discard(meter.record.location)
        if not meter.link:
            meter.record.serial = b""
        elif meter.record.present:
            self._contacts[meter.link].start(self._tasks.spawn(self._verify(meter)))
        self._registry.save(meter)

    def credentials_changed(self, names: set[bytes]) -> None:
        """What a meter refused to tell may be had now. The names are in upper case."""
        for meter in self._registry.listed():
            if meter.record.name.upper() in names and meter.link and meter.record.present:
                self._refused.discard(meter.record.location)
                contact = self._contacts[meter.link]
                contact.start(self._tasks.spawn(self._admit(contact)))

    async def _verify(self, meter: Meter) -> None:
        """Any read of the name closes a link that turns out to lead to another meter."""
        with contextlib.suppress(HandshakeFailed, Unanswered):
            await meter.request(NAME_REQUEST, Role.PUBLIC, Priority.IDENTIFICATION)
        await self._survey(meter)
        self._announce(meter)

    async def _admit(self, contact: _Contact) -> None:
        meter = contact.meter or await self._identify(contact)
        if not meter.record.surveyed:
            # On a quiet line a new meter comes onto the list with its details. On a busy one they follow.
            listing = asyncio.get_running_loop().call_later(_SURVEY_PATIENCE, self._registry.set_present, meter, True)
            try:
                await self._survey(meter)
            finally:
                listing.cancel()
        self._registry.set_present(meter, True)
        self._announce(meter)

    def _announce(self, meter: Meter) -> None:
        for callback in self.on_reachable:
            callback(meter)

    async def _identify(self, contact: _Contact) -> Meter:
        """Keeps trying for as long as the link is up."""
        link, delay = contact.link, _FIRST_RETRY
        while True:
            try:
                async with self._admissions[link.medium]:
                    name = await self._read_name(contact)
                meter = await self._registry.enrol(name, link.wired)
                if meter.link:
                    raise Unidentified(f"it is named {meter}, like the meter at {meter.link.location}")
            except (Unidentified, Full) as problem:
                self._report(link.location, str(problem))
            else:
                self._attach(contact, meter)
                self._registry.save(meter)
                return meter
            if contact.association.channel.history.errors:
                link.fell_silent()
            await asyncio.sleep(delay)
            delay = min(2 * delay, _LONGEST_RETRY)

    async def _read_name(self, contact: _Contact) -> bytes:
        location, problem = contact.link.location, None
        for client in self._clients_to_try(contact.link):
            try:
                return await read_name(contact.association, client)
            except Unidentified as error:
                problem = error
                if error.credentials and client is not PUBLIC_CLIENT:
                    self._refused.add(location)
        assert problem is not None
        raise (
            Unidentified("it refused the password; correct that and restart") if location in self._refused else problem
        )

    def _clients_to_try(self, link: Link) -> list[Client]:
        wired, known = link.wired, self._registry.last_at(link.location)
        hung_up = link.location in self._hung_up
        private = None
        if wired and known and hung_up:
            role = known.family.collect_as
            private = None if known.access.hold(role) else known.access.client(role)
        elif wired and (wired.client or wired.password):
            private = Client(wired.client or 1, wired.password)
        if private is None or link.location in self._refused:
            return [PUBLIC_CLIENT]
        return [private, PUBLIC_CLIENT] if hung_up else [PUBLIC_CLIENT, private]

    def _report(self, location: str, problem: str) -> None:
        if problem not in self._reported.setdefault(location, set()) and len(self._reported[location]) < _MOST_REPORTS:
            self._reported[location].add(problem)
            log.warning("the device at %s is not admitted yet: %s", location, problem)

    async def _survey(self, meter: Meter) -> None:
        firmware = meter.record.firmware
        with contextlib.suppress(HandshakeFailed, Inaccessible, Deleted, Unanswered):
            await survey(meter, self._clock)
        if meter.record.present and meter.record.firmware != firmware:
            self._registry.note_change(meter)
        else:
            self._registry.save(meter)

    def _attach(self, contact: _Contact, meter: Meter) -> None:
        if timer := self._in_grace.pop(meter, None):
            timer.cancel()
        contact.meter = meter
        self._registry.place(meter, contact.link)
        meter.attach(contact.association)
        contact.association.channel.hand_unasked_to(contact.receive)
        self._reported.pop(contact.link.location, None)
        if contact.link.wired:
            self.settled(contact.link.medium, contact.link.location)  # another meter may have been at this address

    def _begin_grace(self, meter: Meter) -> None:
        if meter.record.present and not meter.link and meter not in self._in_grace:
            self._in_grace[meter] = asyncio.get_running_loop().call_later(GRACE, self._end_grace, meter)

    def _end_grace(self, meter: Meter) -> None:
        self._in_grace.pop(meter).cancel()
        self._registry.set_present(meter, False)

    def _save_contacts(self) -> None:
        for meter in self._registry.listed():
            self._registry.save(meter)
