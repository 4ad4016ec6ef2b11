"""The association with one meter: opened on demand, reused, and opened again when the meter has dropped it."""

import asyncio
import contextlib
import logging
import math
from dataclasses import replace
from typing import TypeVar

from dcu.dlms import apdu, axdr
from dcu.dlms.acse import AssociationResponse, ReleaseRequest, ReleaseResponse
from dcu.dlms.client import Rejected, Transfer, agreed_terms, association_request
from dcu.dlms.cosem import DEVICE_NAME
from dcu.dlms.cursor import DecodeError
from dcu.dlms.data import TypeMismatch
from dcu.dlms.errors import NOT_ALLOWED_NOW, TOO_LONG, Refusal
from dcu.dlms.initiate import Conformance, Terms
from dcu.dlms.service_codec import RESPONSE_TAGS
from dcu.dlms.services import CONFIRMED, HIGH_PRIORITY, INVOKE_ID, Code, Request, Response, Service
from dcu.meters.channel import Channel, Errand, Silence
from dcu.meters.families import Client
from dcu.meters.gate import Priority
from plc.modem import NotSent

log = logging.getLogger(__name__)

A = TypeVar("A", AssociationResponse, ReleaseResponse)

_FRESH = 1.0
NAME_REQUEST = Request(Service.GET, 0, (DEVICE_NAME,))


class OutcomeUnknown(Exception):
    """A Set or Action may have reached the meter, and no readable reply came. It is not sent again."""


class WrongMeter(Exception):
    """The link leads to another meter than it did."""


class Association:
    """Meters hold one association at a time, so a change of client releases the one before."""

    def __init__(self, channel: Channel, addresses: set[int]) -> None:
        self.channel = channel
        self.addresses = addresses
        """The clients that the meter may have."""
        self.name = b""
        """Set once it is known which meter this is."""
        self.was_used = False
        """Whether a request has been sent since the meter accepted the association."""
        self._verified = False
        self._client: Client | None = None
        self._terms: Terms | None = None
        self._last_answer = -math.inf

    async def open(self, client: Client, priority: Priority) -> Terms:
        """The terms of the association, which is opened if need be. Raises Rejected, Silence and NotSent."""
        former, idle_time = self._client, self._idle_time
        if self._terms and client == former and idle_time < client.idle_timeout:
            return self._terms
        self._client, self._terms = client, None
        self.was_used = self._verified = False
        if (
            former
            and former != client
            and client.releases
            and idle_time < max(former.idle_timeout, client.idle_timeout)
        ):
            await self._release(former.address, priority)
        offer = Terms(client.conformance, self.channel.link.max_pdu)
        request = association_request(offer, client.password).encode()
        answer = await self._negotiate(client.address, priority, request, AssociationResponse)
        # A meter that refuses may still hold an association: one whose AARE or release was lost, or a former daemon's.
        for holder in (client.address, *sorted(self.addresses - {client.address})):
            if isinstance(answer, Refusal) and client.releases and await self._release(holder, priority):
                answer = await self._negotiate(client.address, priority, request, AssociationResponse)
        if isinstance(answer, Refusal):
            if self._in_doubt:
                raise Silence  # the refusal may be an old one, or due to a release that was lost
            raise Rejected(str(answer))
        conformance, max_pdu = agreed_terms(offer, answer)
        self._terms = Terms(conformance | client.assumed, min(max_pdu, offer.max_pdu))
        return self._terms

    async def perform(self, request: Request, client: Client, priority: Priority) -> Response | Refusal:
        """Carries out a request that is within the meter's list limit.

        Raises OutcomeUnknown, or else an error after which the request is known to have had no effect: Silence,
        NotSent, GaveWay, Rejected, WrongMeter, TooLong, OutOfStep or DecodeError.
        """
        if request.service is Service.GET:
            return await self._get(request, client, priority)
        # A command gets one try, so first make sure that the right meter is there and still knows us.
        if not self._verified or self._idle_time > _FRESH:
            await self._get(NAME_REQUEST, client, priority)
        answer = await self._transfer(request, client, priority, await self.open(client, priority))
        self._verified = not isinstance(answer, Refusal)
        return answer

    async def _get(self, request: Request, client: Client, priority: Priority) -> Response | Refusal:
        terms, was_used = await self.open(client, priority), self.was_used
        answer = await self._transfer(request, client, priority, terms)
        if isinstance(answer, Refusal) and (was_used or self._in_doubt):
            self._terms = None
            answer = await self._transfer(request, client, priority, await self.open(client, priority))
        if answer == NOT_ALLOWED_NOW and self._in_doubt:
            raise Silence  # the AARE that we took may have been an old one
        if request.items == NAME_REQUEST.items:
            self._check_name(answer)
        return answer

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

    async def _release(self, address: int, priority: Priority) -> bool:
        """Whether the meter answered. Some have no release service."""
        with contextlib.suppress(Silence):
            return bool(await self._negotiate(address, priority, ReleaseRequest().encode(), ReleaseResponse))
        return False

    async def _negotiate(self, address: int, priority: Priority, request: bytes, expected: type[A]) -> A | Refusal:
        def read(raw: bytes) -> A | None:
            if raw[0] == expected.TAG:
                with contextlib.suppress(DecodeError):
                    if isinstance(message := apdu.decode(raw), expected):
                        return message
            return None

        tries = 1 if expected is ReleaseResponse else 2
        answer = await self.channel.round_trip(Errand(address, priority), [request], read, tries=tries)
        self._last_answer = asyncio.get_running_loop().time()
        return answer

    async def _transfer(self, request: Request, client: Client, priority: Priority, terms: Terms) -> Response | Refusal:
        loop, history = asyncio.get_running_loop(), self.channel.history
        began, self.was_used = loop.time(), True
        invoke_id = history.next_id(began)
        errand = Errand(client.address, priority, invoke_id)
        transfer = Transfer(replace(request, invoke=HIGH_PRIORITY | CONFIRMED | invoke_id), terms)
        general_blocks = Conformance.GENERAL_BLOCK_TRANSFER in terms.conformance

        def read(raw: bytes) -> Transfer | None:
            is_ours = len(raw) > 2 and raw[0] == RESPONSE_TAGS[request.service] and raw[2] & INVOKE_ID == invoke_id
            return transfer if is_ours and transfer.accept_encoded(raw) else None

        try:
            while transfer.response is None:
                raw, final = apdu.encode(transfer.outgoing), transfer.takes_effect and not errand.committed
                if general_blocks:
                    step = self.channel.exchange_in_general_blocks(errand, raw, read, terms.max_pdu, takes_effect=final)
                else:
                    step = self.channel.round_trip(errand, [raw], read, takes_effect=final)
                answer = await step
                self._last_answer = loop.time()
                if answer == TOO_LONG and errand.committed and request.service is Service.ACTION:
                    return request.failed(Code.OTHER_REASON)  # what is too long may be the answer to a method that ran
                if isinstance(answer, Refusal):
                    return answer
        except (Silence, NotSent, DecodeError) as error:
            if isinstance(error, Silence):
                self._terms = None
            if errand.committed:
                raise OutcomeUnknown from error
            raise
        finally:
            if general_blocks:
                history.keep_quiet_after_loss(began)  # a late general block would fit into any later exchange
        if transfer.truncated:
            log.warning("the object list of the meter at %s is shorter than it says", self.channel.link.location)
        return transfer.response
