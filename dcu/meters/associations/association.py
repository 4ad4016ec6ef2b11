"""The association with one meter: opened on demand, reused, and opened again when the meter has dropped it."""

import asyncio
import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

from dcu.dlms import apdu, axdr
from dcu.dlms.acse import AssociationRequest, AssociationResponse, Mechanism, ReleaseRequest, ReleaseResponse
from dcu.dlms.ciphering import Ciphered
from dcu.dlms.client import OutOfStep, TooLong
from dcu.dlms.cosem import DEVICE_NAME
from dcu.dlms.cursor import DecodeError
from dcu.dlms.data import Data, TypeMismatch
from dcu.dlms.errors import NOT_ALLOWED_NOW, Refusal
from dcu.dlms.greeting import Cause, Greeting, Rejected, cause_of
from dcu.dlms.initiate import Terms
from dcu.dlms.security import Flaw, Insecure, Opened
from dcu.dlms.services import Item, Request, Response, Service
from dcu.meters.associations.access import Access
from dcu.meters.associations.channel import Channel, Errand, Silence
from dcu.meters.associations.client import PUBLIC_CLIENT, Client
from dcu.meters.associations.exchange import OutcomeUnknown, exchange
from dcu.meters.associations.guard import Cipher
from dcu.meters.associations.handshake import Busy, Handshake
from dcu.meters.gate import Priority
from dcu.security.credentials import Role
from plc.modem import NotSent

A = TypeVar("A", AssociationResponse, ReleaseResponse)

LAPSE_MARGIN = 10.0
_FRESH = 1.0
NAME_REQUEST = Request(Service.GET, 0, (DEVICE_NAME,))


class WrongMeter(Exception):
    """The link leads to another meter than it did."""


@dataclass(slots=True)
class _Session:
    """The last association that we asked for."""

    client: Client
    greeting: Greeting
    cipher: Cipher | None
    accepted: bool = False
    terms: Terms | None = None
    """Set while it can be used."""


class Association:
    """Meters hold one association at a time, so a change of client releases the one before."""

    __slots__ = (
        "_addresses", "_has_sat_out", "_last_answer", "_session", "_verified", "access", "channel", "name",
        "was_used",
    )  # fmt: skip

    def __init__(self, channel: Channel, addresses: set[int]) -> None:
        self.channel = channel
        self._addresses = addresses
        """The clients that a meter may have, until it is known which one this is."""
        self.name = b""
        self.access: Access | None = None
        self.was_used = False
        """Whether a request has been sent since the meter accepted the association."""
        self._verified = self._has_sat_out = False
        self._session: _Session | None = None
        self._last_answer = -math.inf

    def cipher_of(self, address: int) -> Cipher | None:
        session = self._session
        return session.cipher if session and session.accepted and session.client.address == address else None

    def forget(self) -> None:
        """The meter's keys may have changed, so those of the association are not to be used even to release it."""
        self._session = None

    def time_left(self, client: Client) -> float:
        """Seconds until the meter drops this client's association for idleness; 0 if it is not open."""
        is_open = self._session and self._session.terms and self._session.client == client
        return max(client.idle_timeout - self._idle_time, 0) if is_open else 0

    async def open(self, client: Client, priority: Priority) -> Terms:
        """The terms of the association, which is opened if need be. Raises Rejected, Silence and NotSent."""
        if self.time_left(client) > 0:
            assert self._session and self._session.terms
            return self._session.terms
        if client.guard is None:
            return await self._greet(client, priority, None)
        greet, ask = partial(self._greet, client, priority), partial(self._ask_publicly, priority)
        return await Handshake(client.guard, greet, ask, may_lack_public_client=bool(self.channel.link.wired)).run()

    async def perform(
        self, request: Request, client: Client, priority: Priority, *, repeatable: bool = False
    ) -> Response | Refusal:
        """Carries out a request that is within the meter's list limit. A `repeatable` one is tried like a Get.

        Raises OutcomeUnknown, or else an error after which the request is known to have had no effect: Silence,
        NotSent, GaveWay, Rejected, WrongMeter, TooLong, OutOfStep or DecodeError.
        """
        if request.service is Service.GET:
            return await self._get(request, client, priority)
        # A command gets one try, so first make sure that the right meter is there and still knows us.
        if not self._verified or (self._idle_time > _FRESH and not repeatable):
            await self._get(NAME_REQUEST, client, priority)
        if repeatable:
            return await self._get(request, client, priority)
        answer = await self._transfer(request, priority, await self.open(client, priority))
        self._verified = not isinstance(answer, Refusal)
        return answer

    async def _get(self, request: Request, client: Client, priority: Priority) -> Response | Refusal:
        terms, was_used = await self.open(client, priority), self.was_used
        answer = await self._transfer(request, priority, terms, repeatable=True)
        if isinstance(answer, Refusal) and (was_used or self._in_doubt):
            self._lapse()
            answer = await self._transfer(request, priority, await self.open(client, priority), repeatable=True)
        if answer == NOT_ALLOWED_NOW and self._in_doubt:
            raise Silence  # the AARE that we took may have been an old one
        if client.guard and isinstance(answer, Refusal) and cause_of(answer):
            if self._in_doubt:
                raise Silence
            raise Rejected.by(answer)
        if request.items == NAME_REQUEST.items:
            self._check_name(answer)
        return answer

    async def _ask_publicly(self, priority: Priority, item: Item) -> Data | None:
        client = (self.access and self.access.client(Role.PUBLIC)) or PUBLIC_CLIENT
        with contextlib.suppress(DecodeError, OutOfStep):
            answer = await self._get(Request(Service.GET, 0, (item,)), client, priority)
            if isinstance(answer, Response) and (value := answer.results[0].data):
                return axdr.decode(value)
        return None

    def _check_name(self, answer: Response | Refusal) -> None:
        with contextlib.suppress(TypeMismatch):
            name = None if isinstance(answer, Refusal) else answer.results[0].data
            if name and self.name and axdr.decode(name).as_bytes() != self.name:
                raise WrongMeter
        self._verified = True

    @property
    def _in_doubt(self) -> bool:
        return self.channel.history.in_doubt(asyncio.get_running_loop().time())

    @property
    def _idle_time(self) -> float:
        return asyncio.get_running_loop().time() - self._last_answer

    def _lapse(self) -> None:
        if self._session:
            self._session.terms = None

    async def _greet(self, client: Client, priority: Priority, cipher: Cipher | None) -> Terms:
        former, self.was_used, self._verified = self._session, False, False
        self._lapse()
        # A failed try at a secured association counts against us, so the way is cleared first.
        in_the_way = former and (former.client != client or (former.cipher and former.accepted))
        may_be_open = former and self._idle_time < max(former.client.idle_timeout, client.idle_timeout)
        if former and in_the_way and may_be_open and client.releases:
            await self._release(former.client.address, priority)
        if cipher:
            await cipher.guard.begin()
        session = _Session(client, client.greeting(self.channel.link.max_pdu, cipher), cipher)
        first_counter = cipher.counter.last + 1 if cipher else 0
        try:
            response = await self._ask_to_open(session, priority)
        finally:
            self._session = session
        session.accepted = not response.verdict
        conformance, max_pdu = session.greeting.accept(response)
        terms = Terms(conformance | client.assumed, min(max_pdu, session.greeting.max_pdu))
        if cipher:
            if cipher.context.protection:
                cipher.guard.answered(cipher)
            if cipher.guard.suite.mechanism is Mechanism.HLS_GMAC:
                await self._authenticate(session, cipher, priority, terms)
            await cipher.guard.established(cipher, first_counter, session.greeting.received or 0)
        session.terms, self.was_used = terms, False
        return terms

    async def _ask_to_open(self, session: _Session, priority: Priority) -> AssociationResponse:
        client, cipher = session.client, session.cipher
        tries = 2 if cipher is None or cipher.guard.has_worked else 1
        ask = partial(self._negotiate, client.address, priority, session.greeting.request, cipher, tries)
        answer = await ask(AssociationResponse)
        # A meter that refuses may still hold an association: one whose AARE or release was lost, or a former daemon's.
        addresses = self.access.addresses() if self.access else self._addresses
        for holder in (client.address, *sorted(addresses - {client.address})):
            is_busy = isinstance(answer, Refusal) and not cause_of(answer)
            if is_busy and client.releases and await self._release(holder, priority, session):
                answer = await ask(AssociationResponse)
        if not isinstance(answer, Refusal):
            self._has_sat_out = False
            return answer
        if not (cause_of(answer) or self._has_sat_out) and any(map(self._cannot_release, addresses)):
            self._has_sat_out = True
            self.channel.history.keep_quiet_until(
                asyncio.get_running_loop().time() + client.idle_timeout + LAPSE_MARGIN
            )
            raise Silence
        if self._in_doubt:
            raise Busy  # the refusal may be an old one, or due to a release that was lost
        raise Rejected.by(answer)

    async def _authenticate(self, session: _Session, cipher: Cipher, priority: Priority, terms: Terms) -> None:
        in_doubt = self._in_doubt
        proof = apdu.decode(await cipher.make(lambda: apdu.encode(session.greeting.proof())))
        assert isinstance(proof, Request)
        try:
            session.greeting.check(await self._transfer(proof, priority, terms))
        except (OutcomeUnknown, OutOfStep):
            raise Silence from None
        except TooLong:
            raise Rejected("its PDU size is too small for HLS", permanent=True) from None
        except Rejected as rejected:
            if in_doubt and rejected.cause is Cause.HLS:
                raise Silence from None  # the challenge may have been that of an earlier AARE
            raise
        session.greeting.received = max(session.greeting.received or 0, *cipher.received.values(), 0)

    def _client_at(self, address: int) -> Client | None:
        role = self.access and self.access.role_at(address)
        return self.access.client(role) if self.access and role else None

    def _cannot_release(self, address: int) -> bool:
        """It takes keys, and trying wrong ones would count against us. Such an association has to time out."""
        client = self._client_at(address)
        return bool(client and client.guard and client.guard.suite.protection and not client.guard.is_sure_of_keys)

    async def _release(self, address: int, priority: Priority, attempt: _Session | None = None) -> bool:
        """Whether the meter answered. Some have no release service, and a ciphered association takes its own keys."""
        greeting, cipher = None, None
        client = self._client_at(address)
        if self._session and self.cipher_of(address):
            greeting, cipher = self._session.greeting, self._session.cipher
        elif attempt and attempt.client.address == address and self._in_doubt:
            greeting, cipher = attempt.greeting, attempt.cipher
        elif client and client.guard and client.guard.is_sure_of_keys:
            cipher = client.guard.cipher(client.guard.candidates[0])
            greeting = client.greeting(self.channel.link.max_pdu, cipher)
        elif self._cannot_release(address):
            return False  # a plain one would be refused, and might keep the association from timing out
        with contextlib.suppress(Silence, NotSent):
            build = greeting.release if greeting else ReleaseRequest
            return bool(await self._negotiate(address, priority, build, cipher, 1, ReleaseResponse))
        return False

    async def _negotiate(
        self,
        address: int,
        priority: Priority,
        build: Callable[[], AssociationRequest | ReleaseRequest],
        cipher: Cipher | None,
        tries: int,
        expected: type[A],
    ) -> A | Refusal:
        async def outgoing() -> bytes:
            return await cipher.make(lambda: build().encode()) if cipher else build().encode()

        def read(raw: bytes) -> A | None:
            with contextlib.suppress(DecodeError):
                if raw[0] == expected.TAG and isinstance(message := apdu.decode(raw), expected):
                    is_new = isinstance(message, ReleaseResponse) or self._is_new(message, address, cipher)
                    return message if is_new else None
            return None

        answer = await self.channel.round_trip(Errand(address, priority), outgoing, read, tries=tries)
        self._last_answer = asyncio.get_running_loop().time()
        return answer

    def _is_new(self, response: AssociationResponse, address: int, cipher: Cipher | None) -> bool:
        try:
            with contextlib.suppress(DecodeError):
                if cipher and not response.verdict:
                    cipher.check(Opened(b"", Ciphered.decode(response.user_information or b"").counter))
        except Insecure:
            if self.access and (role := self.access.role_at(address)):
                self.access.note_flaw(role, Flaw.REPLAY)
            return False
        return True

    async def _transfer(
        self, request: Request, priority: Priority, terms: Terms, *, repeatable: bool = False
    ) -> Response | Refusal:
        session, self.was_used = self._session, True
        assert session is not None
        try:
            return await exchange(
                self.channel, request, session.client.address, priority, terms, session.cipher, repeatable=repeatable
            )
        except (Silence, OutcomeUnknown) as error:
            if isinstance(error.__cause__ or error, Silence):
                self._lapse()
            raise
        finally:
            self._last_answer = max(self._last_answer, self.channel.last_answer)
