"""One meter's queue: every request to the meter waits here, whoever makes it."""

import asyncio
import enum
import logging
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from dcu.config.settings import WiredSettings
from dcu.dlms import service_codec
from dcu.dlms.client import OutOfStep, Rejected, TooLong
from dcu.dlms.cursor import DecodeError
from dcu.dlms.data import printable
from dcu.dlms.errors import Refusal
from dcu.dlms.initiate import Conformance, Terms
from dcu.dlms.services import MAX_MESSAGE, Code, Request, Response, Result, Service
from dcu.meters.association import Association, OutcomeUnknown
from dcu.meters.channel import Silence
from dcu.meters.families import Client, Family, Role
from dcu.meters.gate import Gate, Priority, Ticket
from dcu.meters.history import History
from dcu.meters.link import Link
from dcu.store.meters import MeterRecord
from plc.modem import NotSent

log = logging.getLogger(__name__)

_FIRST_BACK_OFF = 2.0
_LONGEST_BACK_OFF = 900.0
_LONGEST_BACK_OFF_WHILE_AWAITED = 30.0
_HOLD_AFTER_REJECTION = 3600.0
_GARBLED_TRIES = 3


class Inaccessible(Exception):
    """The meter cannot be asked at all."""


class Deleted(Exception):
    """The meter was deleted while the request waited."""


class HandshakeFailed(Exception):
    """The meter will not open the association."""


class AssociationError(enum.Flag):
    FATAL = enum.auto()
    REJECTED = enum.auto()


class _Rejection(NamedTuple):
    reason: str
    until: float


@dataclass(slots=True, eq=False)
class _Job:
    request: Request
    role: Role
    ticket: Ticket
    origin: object
    results: list[Result] = field(default_factory=list)
    size: int = 0
    singles_until: int = 0
    """Items before this one go one by one, because the meter did not cope with them as a list."""
    failed_list: int = 0
    garbled: int = 0

    def add(self, *results: Result) -> None:
        for result in results:
            self.size += len(result.data or b"")
            self.results.append(result if self.size <= MAX_MESSAGE else Result(Code.OTHER_REASON))
        self.garbled = 0


class Meter:
    def __init__(self, record: MeterRecord, family: Family, wired: WiredSettings | None) -> None:
        self.record = record
        self.family = family
        self.wired = wired
        self.history = History()
        self.completed = 0
        self._association: Association | None = None
        self._gate = Gate(1, is_open=False)
        self._barred: Callable[[], Exception] | None = None
        self._rejections: dict[Role, _Rejection] = {}
        self._list_limit = math.inf
        self._failures = 0
        self._failed_at = -math.inf
        self._awaited = 0
        self._ordinary_commands: set[_Job] = set()
        self._resume: asyncio.TimerHandle | None = None

    def __str__(self) -> str:
        return printable(self.record.name)

    @property
    def link(self) -> Link | None:
        return self._association.channel.link if self._association else None

    @property
    def max_list_items(self) -> int:
        if Conformance.MULTIPLE_REFERENCES not in Conformance(self.record.conformance):
            return 1
        return int(min(self.family.max_list_items, self._list_limit))

    @property
    def association_errors(self) -> AssociationError:
        errors = AssociationError(0)
        for rejection in self._rejections.values():
            errors |= AssociationError.REJECTED
            if rejection.until > asyncio.get_running_loop().time():
                errors |= AssociationError.FATAL
        return errors

    def attach(self, association: Association | None) -> None:
        """Gives the meter its link, or takes it away. Waiting requests go on waiting."""
        self._association = association
        if association:
            self.wired = association.channel.link.wired
            clients = (self.family.client(role, self.record.name, self.wired) for role in Role)
            association.addresses = {client.address for client in clients if client}
            self.history.absorb(association.channel.history)
            association.channel.history = self.history
            self._barred, self._failures = None, 0
        self._update_gate()

    def bar(self, error: Callable[[], Exception]) -> None:
        """Fails all requests, waiting and future, until the meter has a link again."""
        self._barred = error
        self._update_gate()

    def forget_refusals(self) -> None:
        self._rejections.clear()
        self._list_limit, self._failures = math.inf, 0
        self._update_gate()

    async def request(
        self, request: Request, role: Role, priority: Priority, origin: object = None
    ) -> Response | Refusal:
        """The meter's answer, however long it is away: the caller sets the time-out, by cancelling.

        Raises Inaccessible, Deleted, HandshakeFailed and OutcomeUnknown.
        """
        self._client(role)
        job = _Job(request, role, Ticket(priority), origin)
        if priority is Priority.URGENT:
            self._hurry_commands(origin)
        elif origin is not None and request.service is not Service.GET:
            self._ordinary_commands.add(job)
        awaited = priority <= Priority.REQUESTED
        self._awaited += awaited
        try:
            self._update_gate()
            while len(job.results) < len(request.items):
                await self._gate.enter(job.ticket)
                try:
                    if refusal := await self._take_turn(job):
                        return refusal
                finally:
                    self._update_gate()
                    self._gate.leave()
        finally:
            self._awaited -= awaited
            self._ordinary_commands.discard(job)
        self.completed += 1
        return request.answered(*job.results)

    def _client(self, role: Role) -> Client:
        if self._barred:
            raise self._barred()
        rejection = self._rejections.get(role)
        if rejection and rejection.until > asyncio.get_running_loop().time():
            raise HandshakeFailed(rejection.reason)
        client = self.family.client(role, self.record.name, self.wired)
        if client is None:
            raise Inaccessible(f"the family {self.family.name} has no {role} client")
        return client

    def _hurry_commands(self, origin: object) -> None:
        """An urgent "reconnect" must not overtake the same sender's "disconnect", so that one becomes urgent too."""
        if earlier := {job for job in self._ordinary_commands if job.origin is origin}:
            for job in earlier:
                job.ticket.priority = Priority.URGENT
            self._ordinary_commands -= earlier
            self._gate.reorder()

    def _update_gate(self) -> None:
        loop = asyncio.get_running_loop()
        if self._resume:
            self._resume.cancel()
        delay = self.history.delay_for_ids(loop.time())
        if self._failures:
            longest = _LONGEST_BACK_OFF_WHILE_AWAITED if self._awaited else _LONGEST_BACK_OFF
            back_off = min(_FIRST_BACK_OFF * 2 ** min(self._failures - 1, 16), longest)
            delay = max(delay, self._failed_at + back_off - loop.time())
        self._gate.set_open(self._barred is not None or (self._association is not None and delay <= 0))
        if self._association and delay > 0:
            self._resume = loop.call_later(delay + 0.001, self._update_gate)

    def _back_off(self) -> None:
        self._failures += 1
        self._failed_at = asyncio.get_running_loop().time()

    async def _take_turn(self, job: _Job) -> Refusal | None:
        """Sends the job's next items. A refusal is returned only if it answers the whole request."""
        client, association = self._client(job.role), self._association
        if association is None:
            return None
        try:
            terms = await association.open(client, job.ticket.priority)
            self._rejections.pop(job.role, None)
            if job.role is Role.MANAGEMENT:
                self.record.conformance, self.record.max_pdu = int(terms.conformance), terms.max_pdu
            refusal = await self._send_part(job, association, client, terms)
        except (Silence, NotSent, OutOfStep, OutcomeUnknown) as error:
            if association is self._association:
                self._back_off()
            if isinstance(error, Silence):
                association.channel.link.fell_silent()
            if isinstance(error, OutcomeUnknown):
                log.warning("%s: no reply to a command for %s; it is not sent again", self, job.request.items[0])
                raise
            return None
        except Rejected as rejected:
            raise self._note_rejection(job.role, rejected) from None
        self._failures = 0
        return refusal

    def _note_rejection(self, role: Role, rejected: Rejected) -> HandshakeFailed:
        # Meters lock out after a few wrong passwords, so a password that was refused is not tried again unasked.
        hold = math.inf if rejected.credentials else _HOLD_AFTER_REJECTION if rejected.permanent else 0
        if role not in self._rejections or hold:
            log.warning("%s refuses the %s association: %s", self, role, rejected)
        self._rejections[role] = _Rejection(str(rejected), asyncio.get_running_loop().time() + hold)
        self.history.errors += 1
        if not hold:
            self._back_off()
        return HandshakeFailed(str(rejected))

    async def _send_part(self, job: _Job, association: Association, client: Client, terms: Terms) -> Refusal | None:
        part = self._next_part(job, terms)
        try:
            answer: Response | Refusal | None = await association.perform(part, client, job.ticket.priority)
        except TooLong:
            answer = part.failed(Code.OTHER_REASON)
        except DecodeError as error:
            log.debug("%s: garbled reply: %s", self, error)
            self.history.errors += 1
            job.garbled += 1
            answer = None
        if isinstance(answer, Response):
            job.add(*answer.results)
            if len(job.results) == job.singles_until and job.failed_list:
                self._list_limit = job.failed_list // 2  # each item passed alone, so the list was too long
        elif part.with_list:
            job.singles_until = len(job.results) + len(part.items)
            job.failed_list = len(part.items) if answer else 0
        elif answer and len(job.request.items) == 1:
            return answer
        elif answer or job.garbled >= _GARBLED_TRIES:
            job.add(Result(Code.OTHER_REASON))
            job.failed_list = 0
        return None

    def _next_part(self, job: _Job, terms: Terms) -> Request:
        """As many of the remaining items as the meter takes in one APDU."""
        done = len(job.results)
        lists = Conformance.MULTIPLE_REFERENCES in terms.conformance and done >= job.singles_until
        count = int(min(self.family.max_list_items, self._list_limit)) if lists else 1
        items = job.request.items[done : done + count]
        while len(items) > 1:
            part = replace(job.request, items=items, with_list=True)
            if len(service_codec.encode(part)) <= terms.max_pdu:
                return part
            items = items[:-1]
        return replace(job.request, items=items, with_list=False)
