"""One client's association with one logical device, from its request to its end."""

import asyncio
import logging
from collections.abc import Callable
from functools import cached_property

from dcu.dlms import errors
from dcu.dlms.acse import AssociationRequest, ReleaseRequest
from dcu.dlms.errors import ExceptionResponse, ServiceError, StateError
from dcu.dlms.gatekeeper import Policy
from dcu.dlms.security import Flaw
from dcu.dlms.server import Association
from dcu.dlms.services import CONFIRMED, Code, Request, Response, Service
from dcu.dlms_server import pre_established
from dcu.dlms_server.clients import Client
from dcu.dlms_server.concentrator import Concentrator
from dcu.dlms_server.credentials import Credentials
from dcu.dlms_server.meter_device import MeterDevice
from dcu.dlms_server.parts import Caller, Parts
from dcu.meters.meter import Meter
from dcu.objects.numbers import Origin
from dcu.objects.session import Peer
from dcu.security.counters import Exhausted, NotReserved
from dcu.store.database import StoreError
from dcu.tasks import Tasks

log = logging.getLogger(__name__)

MAX_ITEMS = 32
MAX_SEATS = 32
"""On each port."""

OPEN, RELEASE = bytes([AssociationRequest.TAG]), bytes([ReleaseRequest.TAG])
_DROPPED = ExceptionResponse(StateError.SERVICE_NOT_ALLOWED, ServiceError.OTHER_REASON).encode()


class Seats:
    """A logical device has one secured association at a time."""

    def __init__(self) -> None:
        self._holders: dict[int, Visit] = {}

    def __len__(self) -> int:
        return len(self._holders)

    def objection(self, visit: "Visit") -> str:
        for stale in [holder for holder in self._holders.values() if holder.is_stale]:
            stale.oust()
        if holder := self._holders.get(visit.address):
            displaces = visit.is_local != holder.is_local and visit.rank > holder.rank
            return "" if displaces else f"{holder.peer} holds the association with logical device {visit.address}"
        is_full = sum(holder.is_local == visit.is_local for holder in self._holders.values()) >= MAX_SEATS
        return f"{MAX_SEATS} secured associations are open" if is_full else ""

    def take(self, visit: "Visit") -> None:
        if holder := self._holders.get(visit.address):
            log.info("%s displaces %s on logical device %d", visit.peer, holder.peer, visit.address)
            holder.oust()
        self._holders[visit.address] = visit

    def leave(self, visit: "Visit") -> None:
        if self._holders.get(visit.address) is visit:
            del self._holders[visit.address]


class Visit:
    def __init__(
        self,
        parts: Parts,
        seats: Seats,
        tasks: Tasks,
        client: Client,
        peer: Peer,
        address: int,
        meter: Meter | None,
        port: int,
        send: Callable[[bytes], None],
    ) -> None:
        """`tasks` owns the waits for a meter."""
        self._parts, self._seats, self._tasks, self._meter, self._send = parts, seats, tasks, meter, send
        self.client, self.peer, self.address = client, peer, address
        self.is_local = peer.origin is Origin.LOCAL
        self.needs_proof = client in (Client.MANAGEMENT, Client.READER)
        self.rank = client is Client.MANAGEMENT, self.is_local
        self._credentials = None if client is Client.PUBLIC else Credentials(parts.keys, client.role)
        policy = Policy(client.offer, max_items=MAX_ITEMS, setup=self._credentials, is_lenient=True)
        self._association = association = Association(policy, self._note_flaw)
        self._caller = Caller(
            client, peer, address, port, lambda: association.peer_title, lambda: association.terms or client.offer
        )
        self._loop = asyncio.get_running_loop()
        self._waiting: asyncio.Task[None] | None = None
        self._last_active = self._loop.time()
        self.is_authenticated = self.has_ended = self._is_changing = self._is_flawed = False

    @property
    def is_stale(self) -> bool:
        """Somebody else has changed its keys."""
        return self._credentials is not None and self._credentials.are_stale and not self._is_changing

    @property
    def is_busy(self) -> bool:
        return self._waiting is not None and not self._waiting.done()

    @property
    def idle_since(self) -> float:
        return self._loop.time() if self.is_busy else self._last_active

    def end(self) -> None:
        """A request that waits for a meter is dropped."""
        self.has_ended = True
        self._seats.leave(self)
        if self._waiting:
            self._waiting.cancel()
        if self._credentials:
            self._credentials.theirs.settle_soon()

    def oust(self) -> None:
        """Ends it unasked. A client that waits for a meter is told, or it would wait in vain."""
        if self.is_busy and not self.has_ended:
            self._send(_DROPPED)
        self.end()

    async def take(self, raw: bytes) -> None:
        """Returns once the APDU is answered, or has gone on to a meter."""
        if self._waiting and raw[:1] not in (OPEN, RELEASE):
            await asyncio.wait([self._waiting])
        if not await self._prepare():
            return
        outcome = self._receive(raw)
        is_command = isinstance(outcome, Request) and outcome.service is not Service.GET
        if not isinstance(outcome, Request):
            for reply in outcome:
                self._send(reply)
        is_kept = self._credentials is None or await self._credentials.theirs.keep(exactly=is_command)
        if self.has_ended or not isinstance(outcome, Request):
            return
        if is_command and not is_kept:
            await self._respond(outcome.failed(Code.TEMPORARY_FAILURE))
        elif self._meter and self.needs_proof:
            self._waiting = self._tasks.spawn(self._carry_out(outcome))
        else:
            self._is_changing = is_command and self._meter is None
            await self._carry_out(outcome)
            if self._is_changing and self._credentials:
                self._credentials.theirs.settle_soon()
                self._credentials.renew()
            self._is_changing = False

    async def _prepare(self) -> bool:
        """Whether a reply can be ciphered. If not, the association ends with a refusal."""
        if self._credentials and not self.has_ended:
            try:
                await self._credentials.prepare()
            except (NotReserved, Exhausted) as error:
                cause = "is used up" if isinstance(error, Exhausted) else "cannot be stored"
                self._parts.sentry.refused(self.peer, f"our frame counter {cause}")
                self.end()
            self._parts.sentry.look_at(self.peer, self._credentials.ours)
        if self.has_ended:
            self._send(errors.NOT_ALLOWED_NOW.encode())
        return not self.has_ended

    def _receive(self, raw: bytes) -> Request | list[bytes]:
        association = self._association
        if self.client is Client.PRE_ESTABLISHED:
            association.establish(pre_established.title_in(raw, self._parts))
        was_open, self._is_flawed = association.is_open, False
        outcome = association.receive(raw)
        if not (self._is_flawed or (was_open and raw[:1] == OPEN)):  # a stranger cannot keep it open
            self._last_active = self._loop.time()
        if self.needs_proof and not self.is_authenticated:
            if association.is_open and not association.awaits_proof:
                return outcome if self._sit_down() else [errors.NOT_ALLOWED_NOW.encode()]
            if not association.is_open and raw[:1] != RELEASE:
                self._parts.sentry.failed(self.peer)
        if not association.is_open:
            self.end()
        return outcome

    def _sit_down(self) -> bool:
        """Nobody is displaced before the newcomer has proven itself."""
        self._parts.sentry.authenticated(self.peer)
        if objection := self._seats.objection(self):
            self._parts.sentry.refused(self.peer, objection)
            self.end()
            return False
        self._seats.take(self)
        self.is_authenticated = True
        if self.client is Client.MANAGEMENT and not self.is_local:
            self._parts.setups.note_head_end(self._association.peer_title)
        return True

    def _note_flaw(self, flaw: Flaw | None) -> None:
        self._is_flawed = True
        if flaw:
            self._parts.sentry.flawed(self.peer, flaw)

    @cached_property
    def _device(self) -> Concentrator | MeterDevice:
        if self._meter:
            return MeterDevice(self._parts, self._caller, self._meter)
        return Concentrator(self._parts, self._caller)

    async def _carry_out(self, request: Request) -> None:
        try:
            if self.client is Client.PRE_ESTABLISHED and not pre_established.permits(request, self.peer, self._parts):
                response = request.failed(Code.READ_WRITE_DENIED)
            else:
                response = await self._device.answer(request)
        except StoreError as error:
            log.error("%s", error)
            response = request.failed(Code.TEMPORARY_FAILURE)
        await self._respond(response)

    async def _respond(self, response: Response) -> None:
        self._last_active = self._loop.time()
        if (self.client is not Client.PRE_ESTABLISHED or response.invoke & CONFIRMED) and await self._prepare():
            for reply in self._association.respond(response):
                self._send(reply)
