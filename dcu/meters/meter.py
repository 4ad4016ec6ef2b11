"""One meter's queue: every request to the meter waits here, whoever makes it."""

import asyncio
import contextlib
import logging
import math
from collections.abc import Callable

from dcu.config.links import WiredSettings
from dcu.dlms.client import OutOfStep, TooLong
from dcu.dlms.cursor import DecodeError
from dcu.dlms.data import printable
from dcu.dlms.errors import Refusal
from dcu.dlms.greeting import Rejected
from dcu.dlms.initiate import Conformance
from dcu.dlms.services import Code, Request, Response, Service
from dcu.meters.associations.access import Access
from dcu.meters.associations.association import NAME_REQUEST, Association, WrongMeter
from dcu.meters.associations.channel import GaveWay, Silence
from dcu.meters.associations.client import PUBLIC_CLIENT, Client
from dcu.meters.associations.exchange import OutcomeUnknown
from dcu.meters.associations.history import History
from dcu.meters.families import MAX_LIST_ITEMS
from dcu.meters.family import Family
from dcu.meters.gate import Gate, Priority, Ticket
from dcu.meters.job import Job
from dcu.meters.links.link import Link
from dcu.security.credentials import Role
from dcu.store.meters import MeterRecord
from plc.modem import NotSent

log = logging.getLogger(__name__)

_FIRST_BACK_OFF = 2.0
_LONGEST_BACK_OFF = 900.0
_LONGEST_BACK_OFF_WHILE_AWAITED = 30.0
_SHORT_WAIT = 5.0


class Inaccessible(Exception):
    """The meter cannot be asked at all."""


class Deleted(Exception):
    """The meter was deleted while the request waited."""


class HandshakeFailed(Exception):
    """The meter will not open the association."""


class NotNow(Exception):
    """A request that would rather not wait did not get through. It had no effect."""


UNREACHED = NotNow, HandshakeFailed, Inaccessible, Deleted
"""What a request that would rather not wait may raise without having been carried out."""


class Meter:
    __slots__ = (
        "_association", "_awaited", "_barred", "_failed_at", "_failures", "_gate", "_list_limit", "_ordinary",
        "_ordinary_at", "_ordinary_commands", "_overlooked_a_rejection", "_resume", "access", "completed", "history",
        "record",
    )  # fmt: skip

    def __init__(self, record: MeterRecord, access: Access) -> None:
        self.record = record
        self.access = access
        self.history = History()
        self.completed = 0
        self._association: Association | None = None
        self._gate = Gate(1, is_open=False)
        self._barred: Callable[[], Exception] | None = None
        self._overlooked_a_rejection = False
        self._list_limit = MAX_LIST_ITEMS
        self._failures = 0
        self._failed_at = -math.inf
        self._awaited = 0
        self._ordinary = 0
        self._ordinary_at = -math.inf
        self._ordinary_commands: list[Job] = []
        self._resume: asyncio.TimerHandle | None = None

    def __str__(self) -> str:
        return printable(self.record.name)

    @property
    def family(self) -> Family:
        return self.access.family

    @property
    def wired(self) -> WiredSettings | None:
        return self.access.wired

    @property
    def link(self) -> Link | None:
        return self._association.channel.link if self._association else None

    @property
    def max_list_items(self) -> int:
        if Conformance.MULTIPLE_REFERENCES not in Conformance(self.record.conformance):
            return 1
        return min(self.family.max_list_items, self._list_limit)

    @property
    def left_alone_for(self) -> float:
        """Seconds since anything but a firmware update wanted the meter."""
        return 0 if self._ordinary else asyncio.get_running_loop().time() - self._ordinary_at

    @property
    def failures(self) -> int:
        """Requests in a row that did not get through."""
        return self._failures

    def association_left(self, role: Role) -> float:
        """Seconds for which the association stays open if nothing is sent in it; 0 if it is not open."""
        client = self.access.client(role)
        return self._association.time_left(client) if self._association and client else 0

    def attach(self, association: Association | None) -> None:
        """Gives the meter its link, or takes it away. Waiting requests go on waiting."""
        self._association = association
        if association:
            association.name, association.access = self.record.name, self.access
            self.history.absorb(association.channel.history)
            association.channel.history = self.history
            self._barred, self._failures = None, 0
        self._update_gate()

    def abandon_association(self, lapse: float) -> None:
        """Leaves the meter alone for so many seconds, in which it drops the association by itself."""
        if self._association:
            self._association.forget()
        self.history.keep_quiet_until(asyncio.get_running_loop().time() + lapse)
        self._update_gate()

    def bar(self, error: Callable[[], Exception] | None) -> None:
        """Fails all requests, waiting and future, until the meter has a link again or this is called with None."""
        self._barred = error
        self._update_gate()

    def end_back_off(self) -> None:
        """Somebody has reason to think that it answers again."""
        self._failures = 0
        self._update_gate()

    def forget_refusals(self) -> None:
        self.access.forget_refusals()
        self._list_limit = MAX_LIST_ITEMS
        self.end_back_off()

    async def request(
        self,
        request: Request,
        role: Role,
        priority: Priority,
        origin: object = None,
        *,
        patient: bool = True,
        repeatable: bool = False,
    ) -> Response | Refusal:
        """The meter's answer, however long it is away: the caller sets the time-out, by cancelling.

        Raises Inaccessible, Deleted, HandshakeFailed, Unanswered and OutcomeUnknown. Unless `patient`, there is only
        one attempt, and it raises NotNow too. A Set or Action is sent once only, unless it is `repeatable`.
        """
        self._client(role)
        job = Job(request, role, Ticket(priority), origin, patient, repeatable)
        if priority is Priority.URGENT:
            self._hurry_commands(origin)
        elif origin is not None and request.service is not Service.GET:
            self._ordinary_commands.append(job)
        awaited, ordinary = not priority.is_background, priority < Priority.FIRMWARE
        self._awaited += awaited
        self._ordinary += ordinary
        try:
            self._update_gate()
            while not job.is_done:
                await self._queue(job)
                try:
                    if refusal := await self._take_turn(job):
                        return refusal
                finally:
                    self._update_gate()
                    self._gate.leave(job.ticket)
        except (HandshakeFailed, Inaccessible, Deleted):
            if not job.has_taken_effect:
                raise
            job.fail_the_rest()  # an error for the whole list would invite the sender to repeat what is done
        finally:
            self._awaited -= awaited
            self._ordinary -= ordinary
            self._ordinary_at = asyncio.get_running_loop().time() if ordinary else self._ordinary_at
            if job in self._ordinary_commands:
                self._ordinary_commands.remove(job)
            self._update_gate()
        self.completed += 1
        return request.answered(*job.results)

    async def _queue(self, job: Job) -> None:
        try:
            async with asyncio.timeout(None if job.patient else _SHORT_WAIT):
                await self._gate.enter(job.ticket)
        except TimeoutError:
            raise NotNow from None

    def _client(self, role: Role) -> Client:
        if self._barred:
            raise self._barred()
        client = self.access.client(role)
        if client is None:
            raise Inaccessible(f"the family {self.family.name} has no {role} client")
        if reason := self.access.hold(role):
            self.access.report_hold(role, reason)
            raise HandshakeFailed(reason)
        return client

    def _hurry_commands(self, origin: object) -> None:
        """An urgent "reconnect" must not overtake the same sender's "disconnect", so that one becomes urgent too."""
        if earlier := {job for job in self._ordinary_commands if job.origin is origin}:
            for job in earlier:
                job.ticket.priority = Priority.URGENT
            self._ordinary_commands = [job for job in self._ordinary_commands if job not in earlier]
            self._gate.reorder()

    def ready_in(self) -> float:
        """Seconds until the meter may be asked again."""
        loop = asyncio.get_running_loop()
        delay = self.history.delay_for_ids(loop.time())
        if self._failures:
            longest = _LONGEST_BACK_OFF_WHILE_AWAITED if self._awaited else _LONGEST_BACK_OFF
            back_off = min(_FIRST_BACK_OFF * 2 ** min(self._failures - 1, 16), longest)
            delay = max(delay, self._failed_at + back_off - loop.time())
        return delay

    def _update_gate(self) -> None:
        if self._resume:
            self._resume.cancel()
        if self._association:
            wanted_at = Priority.REQUESTED if self._awaited else Priority.COLLECTION if self._ordinary else None
            self._association.channel.set_wanted(wanted_at)
        delay = self.ready_in()
        self._gate.set_open(self._barred is not None or (self._association is not None and delay <= 0))
        if self._association and delay > 0:
            self._resume = asyncio.get_running_loop().call_later(delay + 0.001, self._update_gate)

    def _back_off(self) -> None:
        self._failures += 1
        self._failed_at = asyncio.get_running_loop().time()

    async def _take_turn(self, job: Job) -> Refusal | None:
        """Sends the job's next items. A refusal is returned only if it answers the whole request."""
        client, association = self._client(job.role), self._association
        if association is None:
            return None
        try:
            refusal = await self._send_part_or_blame(job, association, client)
        except (Silence, NotSent, OutOfStep, OutcomeUnknown, GaveWay, WrongMeter) as error:
            if association is self._association and not isinstance(error, GaveWay):
                self._back_off()
            if isinstance(error, Silence):
                association.channel.link.fell_silent()
            if isinstance(error, WrongMeter):
                log.warning("another meter answers at the address of %s, so its link is closed", self)
                self.record.serial = b""  # whoever comes back at this address is asked for its name
                with contextlib.suppress(NotSent):
                    await association.channel.link.disconnect()
            if isinstance(error, OutcomeUnknown):
                log.warning("%s: no reply to a command for %s; it is not sent again", self, job.request.items[0])
                raise
            if not job.patient:
                raise NotNow from error
            return None
        except Rejected as rejected:
            if association is not self._association and not self.wired and not self._overlooked_a_rejection:
                # The link has turned out to be stale, so it may have been another meter that refused.
                self._overlooked_a_rejection = True
                return None
            if client is not self.access.client(job.role):
                return None  # its credentials were written anew meanwhile
            raise self._note_rejection(job.role, rejected) from None
        self._failures, self._overlooked_a_rejection = 0, False
        return refusal

    async def _send_part_or_blame(self, job: Job, association: Association, client: Client) -> Refusal | None:
        """The hold after a wrong password lasts, so first make sure that it is this meter that refused."""
        try:
            return await self._send_part(job, association, client)
        except Rejected as rejected:
            if rejected.cause and not self.wired and client.address != PUBLIC_CLIENT.address:
                with contextlib.suppress(Silence, NotSent, GaveWay, Rejected, DecodeError, OutOfStep):
                    await association.perform(NAME_REQUEST, PUBLIC_CLIENT, min(job.line_priority, Priority.REQUESTED))
            raise

    def _note_rejection(self, role: Role, rejected: Rejected) -> HandshakeFailed:
        self.history.errors += 1
        if not self.access.note_rejection(role, rejected):
            self._back_off()
        return HandshakeFailed(str(rejected))

    async def _send_part(self, job: Job, association: Association, client: Client) -> Refusal | None:
        terms = await association.open(client, job.line_priority)
        if not association.was_used:
            self.access.note_success(job.role)
        if job.role is self.family.collect_as:
            self.record.conformance, self.record.max_pdu = int(terms.conformance), terms.max_pdu
        part = job.next_part(terms, min(self.family.max_list_items, self._list_limit))
        has_just_answered = not association.was_used
        try:
            answer = await association.perform(part, client, job.line_priority, repeatable=job.repeatable)
        except TooLong:
            answer = part.failed(Code.OTHER_REASON)
        except DecodeError as error:
            log.debug("%s: garbled reply: %s", self, error)
            self.history.errors += 1
            job.garbled(part)
            return None
        except (Silence, OutOfStep) as error:
            if job.patient and (has_just_answered or isinstance(error, OutOfStep)):
                job.failed(part, ignored=isinstance(error, Silence))
            raise
        refusal = job.take(part, answer)
        self._list_limit = job.shorter_list_limit or self._list_limit
        return refusal
