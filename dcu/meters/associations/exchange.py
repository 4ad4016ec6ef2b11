"""One request through an association that is open: its invoke id, its blocks and their ciphering."""

import asyncio
import logging
from dataclasses import replace
from functools import partial

from dcu.dlms import apdu
from dcu.dlms.client import Transfer
from dcu.dlms.cursor import DecodeError
from dcu.dlms.errors import TOO_LONG, Refusal
from dcu.dlms.initiate import Conformance, Terms
from dcu.dlms.security import Insecure, Opened
from dcu.dlms.service_codec import RESPONSE_TAGS
from dcu.dlms.services import CONFIRMED, HIGH_PRIORITY, INVOKE_ID, Code, Request, Response, Service
from dcu.meters.associations.channel import Channel, Errand, Silence
from dcu.meters.associations.guard import Cipher
from dcu.meters.gate import Priority
from plc.modem import NotSent

log = logging.getLogger(__name__)


class OutcomeUnknown(Exception):
    """A Set or Action may have reached the meter, and no readable reply came. It is not sent again."""


async def exchange(
    channel: Channel,
    request: Request,
    address: int,
    priority: Priority,
    terms: Terms,
    cipher: Cipher | None,
    *,
    repeatable: bool,
) -> Response | Refusal:
    """Raises OutcomeUnknown, or else an error after which the request is known to have had no effect."""
    history, began = channel.history, asyncio.get_running_loop().time()
    invoke_id = history.next_id(began)
    errand = Errand(address, priority, invoke_id)
    transfer = Transfer(replace(request, invoke=HIGH_PRIORITY | CONFIRMED | invoke_id), terms)
    general_blocks = Conformance.GENERAL_BLOCK_TRANSFER in terms.conformance

    async def outgoing() -> bytes:
        raw = apdu.encode(transfer.outgoing)
        return await cipher.make(partial(cipher.context.seal, raw)) if cipher else raw

    def read(raw: bytes) -> Transfer | None:
        try:
            opened = cipher.context.open(raw) if cipher else Opened(raw)
            if cipher:
                cipher.check(opened)
        except Insecure:
            return None  # it is counted with all else that comes unasked
        plain = opened.plain
        is_ours = len(plain) > 2 and plain[0] == RESPONSE_TAGS[request.service] and plain[2] & INVOKE_ID == invoke_id
        if not (is_ours and transfer.accept_encoded(plain)):
            return None
        if cipher:
            cipher.note(opened)
        return transfer

    try:
        while transfer.response is None:
            final = transfer.takes_effect and not (errand.committed or repeatable)
            if general_blocks:
                size = len(apdu.encode(transfer.outgoing))
                step = channel.exchange_in_general_blocks(
                    errand, outgoing, size, read, terms.max_pdu, takes_effect=final
                )
            else:
                step = channel.round_trip(errand, outgoing, read, takes_effect=final)
            if isinstance(answer := await step, Refusal):
                # What is too long may be the answer to a method that ran. And anyone can forge a refusal, which has
                # no ciphered form, so it must not get a list of commands sent again one by one.
                too_long = answer == TOO_LONG and request.service is Service.ACTION
                forgeable = request.with_list and cipher is not None and bool(cipher.context.protection)
                return request.failed(Code.OTHER_REASON) if errand.committed and (too_long or forgeable) else answer
    except (Silence, NotSent, DecodeError) as error:
        if errand.committed:
            raise OutcomeUnknown from error
        raise
    finally:
        if general_blocks:
            history.keep_quiet_after_loss(began)  # a late general block would fit into any later exchange
    if transfer.truncated:
        log.warning("the object list of the meter at %s is shorter than it says", channel.link.location)
    return transfer.response
