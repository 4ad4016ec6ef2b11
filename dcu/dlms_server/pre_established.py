"""Client 102, which has no handshake: what it may do, and its broadcasts."""

import contextlib

from dcu.dlms import apdu, errors
from dcu.dlms.ciphering import Ciphered, Protection, Under
from dcu.dlms.cosem import ClassId
from dcu.dlms.cursor import DecodeError
from dcu.dlms.security import Context, Flaw, Insecure
from dcu.dlms.services import CONFIRMED, Code, Request, Service
from dcu.dlms_server.credentials import Credentials
from dcu.dlms_server.parts import Parts
from dcu.events.reasons import Incident
from dcu.line.broadcasts import NotBroadcast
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


async def broadcast(raw: bytes, peer: Peer, parts: Parts) -> bytes | None:
    """Hands a request for all stations to the line. Gives the reply, if one is asked for."""
    try:
        request, is_kept = await _believe(raw, parts)
    except Insecure as error:
        parts.sentry.flawed(peer, error.flaw)
        return None
    code = Code.SUCCESS
    if not permits(request, peer, parts):
        code = Code.READ_WRITE_DENIED
    elif not (is_kept and parts.broadcasts):
        code = Code.OBJECT_UNAVAILABLE if is_kept else Code.TEMPORARY_FAILURE
    else:
        try:
            await parts.broadcasts.relay(request, str(peer))
        except NotBroadcast as refusal:
            code = refusal.code
    if not request.invoke & CONFIRMED:
        return None
    credentials = Credentials(parts.keys, Role.MANAGEMENT)
    try:
        await credentials.prepare()
    except (NotReserved, Exhausted):
        return errors.NOT_ALLOWED_NOW.encode()
    context = credentials.context()
    context.general = True
    return context.seal(apdu.encode(request.failed(code)))


async def _believe(raw: bytes, parts: Parts) -> tuple[Request, bool]:
    """The request, and whether its counter is on disk. Raises Insecure."""
    keys = parts.keys
    context = Context(keys.keys(Role.MANAGEMENT), Protection.ENCRYPTED, keys.title, int, title_in(raw, parts))
    plain, counter, under, protection = context.open(raw)
    if counter is None or under is not Under.BROADCAST:  # or an order for one meter could be turned to all
        raise Insecure(Flaw.BAD_TAG)
    request = None
    with contextlib.suppress(DecodeError):
        request = apdu.decode(plain)
    # Without a tag anything deciphers to something, and junk must not use up the counter.
    if not isinstance(request, Request) or not (protection is Protection.BOTH or _is_for_it(request)):
        raise Insecure(Flaw.BAD_TAG)
    received = keys.received(Role.MANAGEMENT, Secret.BROADCAST)
    if counter <= received.last:
        raise Insecure(Flaw.REPLAY)
    received.accept(counter)
    is_kept = await received.keep(exactly=True)
    received.settle_soon()
    return request, is_kept
