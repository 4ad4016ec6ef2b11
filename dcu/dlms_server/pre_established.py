"""Client 102, which has no handshake: what it may do, and its broadcasts."""

import contextlib

from dcu.dlms import apdu, errors
from dcu.dlms.ciphering import Ciphered, Protection, Under
from dcu.dlms.cosem import ClassId
from dcu.dlms.cursor import DecodeError
from dcu.dlms.gatekeeper import Policy, SecuritySetup
from dcu.dlms.security import Context, Flaw, Insecure, Keys
from dcu.dlms.server import Association
from dcu.dlms.services import (
    CONFIRMED,
    Code,
    FirstRequestBlock,
    Request,
    RequestBlock,
    RequestBlockAck,
    Response,
    Service,
)
from dcu.dlms_server.clients import Client
from dcu.dlms_server.credentials import Credentials
from dcu.dlms_server.parts import Parts
from dcu.events.reasons import Incident
from dcu.line.broadcasting.broadcasts import NotBroadcast
from dcu.objects.session import Peer
from dcu.security.counters import Exhausted, NotReserved
from dcu.security.credentials import Role, Secret

_CLASSES = (ClassId.CLOCK, ClassId.ACTIVITY_CALENDAR, ClassId.SPECIAL_DAYS, ClassId.IMAGE_TRANSFER)
"""Nothing authenticates the address of a logical device, so a message could be turned to another. Hence no relays."""


def title_in(raw: bytes, parts: Parts) -> bytes:
    with contextlib.suppress(DecodeError):
        return Ciphered.decode(raw).title or parts.setups.head_end
    return b""


def _is_for_it(request: Request) -> bool:
    return request.service is not Service.GET and all(item.class_id in _CLASSES for item in request.items)


def permits(request: Request, peer: Peer, parts: Parts) -> bool:
    if not (is_permitted := _is_for_it(request)):
        text = f"{peer} may not {request.service.name.lower()} {request.items[0]}"
        parts.events.incident(Incident.PERMISSION_DENIED, text, source=peer)
    return is_permitted


class AllStations:
    """The broadcasts that come on one connection."""

    def __init__(self, parts: Parts, peer: Peer) -> None:
        self._parts = parts
        self._peer = peer
        self._blocks = Association(Policy(Client.PRE_ESTABLISHED.offer, setup=SecuritySetup(b"", Keys())))
        """Joins the blocks of a Set, which it gets deciphered."""
        self._blocks.establish(b"")

    async def take(self, raw: bytes) -> bytes | None:
        """Hands a request to the line once it is whole. Gives the reply, if one is asked for."""
        parts = self._parts
        if lacking := parts.keys.lacking():
            parts.sentry.refused(self._peer, lacking)
            return None
        try:
            message, is_kept = await _believe(raw, parts)
        except Insecure as error:
            parts.sentry.flawed(self._peer, error.flaw)
            return None
        if isinstance(message, Request):
            reply = apdu.encode(await self._relay(message, is_kept))
        else:
            reply = await self._take_block(message, is_kept)
        if not (message.request if isinstance(message, FirstRequestBlock) else message).invoke & CONFIRMED:
            return None
        credentials = Credentials(parts.keys, Role.MANAGEMENT)
        try:
            await credentials.prepare()
        except (NotReserved, Exhausted):
            return errors.NOT_ALLOWED_NOW.encode()
        context = credentials.context()
        context.general = True
        return reply if reply[0] == errors.ExceptionResponse.TAG else context.seal(reply)

    async def _take_block(self, block: FirstRequestBlock | RequestBlock, is_kept: bool) -> bytes:
        outcome = self._blocks.receive(apdu.encode(block))
        if isinstance(outcome, Request):
            return self._blocks.respond(await self._relay(outcome, is_kept))[0]
        if not isinstance(apdu.decode(outcome[0]), RequestBlockAck):
            self._parts.sentry.refused(self._peer, "the blocks of its broadcast do not make a Set")
        return outcome[0]

    async def _relay(self, request: Request, is_kept: bool) -> Response:
        parts, code = self._parts, Code.SUCCESS
        if not permits(request, self._peer, parts):
            code = Code.READ_WRITE_DENIED
        elif not (is_kept and parts.broadcasts):
            code = Code.OBJECT_UNAVAILABLE if is_kept else Code.TEMPORARY_FAILURE
        else:
            try:
                await parts.broadcasts.relay(request, str(self._peer))
            except NotBroadcast as refusal:
                code = refusal.code
        return request.failed(code)


async def _believe(raw: bytes, parts: Parts) -> tuple[Request | FirstRequestBlock | RequestBlock, bool]:
    """The request or a block of it, and whether its counter is on disk. Raises Insecure."""
    keys = parts.keys
    context = Context(keys.keys(Role.MANAGEMENT), Protection.ENCRYPTED, keys.title, int, title_in(raw, parts))
    plain, counter, under, protection = context.open(raw)
    if counter is None or under is not Under.BROADCAST:  # or an order for one meter could be turned to all
        raise Insecure(Flaw.BAD_TAG)
    message = None
    with contextlib.suppress(DecodeError):
        message = apdu.decode(plain)
    if not isinstance(message, Request | FirstRequestBlock | RequestBlock):
        raise Insecure(Flaw.BAD_TAG)
    # Without a tag anything deciphers to something, and junk must not use up the counter.
    head = message.request if isinstance(message, FirstRequestBlock) else message
    is_likely = _is_for_it(head) if isinstance(head, Request) else head.service is Service.SET
    if not (is_likely or protection is Protection.BOTH):
        raise Insecure(Flaw.BAD_TAG)
    received = keys.received(Role.MANAGEMENT, Secret.BROADCAST)
    if counter <= received.last:
        raise Insecure(Flaw.REPLAY)
    received.accept(counter)
    is_kept = await received.keep(exactly=True)
    received.settle_soon()
    return message, is_kept
