"""The client's side: a meter's AARE, its proof, and its replies in blocks raise only the errors that are declared.

A finished transfer has one result for each item, whose value can be decoded.
"""

import contextlib
import itertools
from dataclasses import replace

from dcu.dlms import apdu, axdr, ciphering
from dcu.dlms.acse import AssociationResponse, Mechanism
from dcu.dlms.ciphering import Protection, Sender
from dcu.dlms.client import OutOfStep, TooLong, Transfer
from dcu.dlms.cosem import HLS_REPLY
from dcu.dlms.cursor import DecodeError
from dcu.dlms.data import octets
from dcu.dlms.errors import Refusal
from dcu.dlms.greeting import Greeting, Rejected
from dcu.dlms.initiate import USUAL_CONFORMANCE, InitiateResponse, Terms
from dcu.dlms.security import Context, Keys
from dcu.dlms.service_codec import RESPONSE_TAGS
from dcu.dlms.services import Request, Service
from tests.fuzz import inputs, samples

_KEY, _METER = bytes(16), b"METER001"
_OFFER = Terms(USUAL_CONFORMANCE, 500)
_REQUESTS = [*samples.REQUESTS, Request(Service.GET, 0xC1, (replace(HLS_REPLY, index=2),))]
_PROOF = Request(Service.ACTION, 0, (replace(HLS_REPLY, data=axdr.encode(octets(bytes(17)))),))
_HLS, _CIPHERED = 0x10, 0x20


def seeds():
    for (number, talk), size in itertools.product(enumerate(samples.services() * 2), (33, 500)):
        granted = InitiateResponse(USUAL_CONFORMANCE, size).encode()
        answer = AssociationResponse(0, 0, granted, challenge=bytes(8), system_title=_METER).encode()
        for security, replies in (0, talk[1:]), (0, talk[3:]), (_HLS | _CIPHERED, talk[1:]):
            yield inputs.joined(bytes([number | security]) + answer, *replies)
    yield from (b"\0" + raw for raw in inputs.vectors("peer-recordings", "dlms") if raw[0] == AssociationResponse.TAG)


def _greet(kind, raw, replies):
    protection = Protection.BOTH if kind & _CIPHERED else Protection.NONE
    context = Context(Keys(_KEY, _KEY), protection, b"CLIENT01", itertools.count().__next__) if kind & 0x30 else None
    greeting = Greeting(_OFFER, Mechanism.HLS_GMAC if kind & _HLS else Mechanism.LLS, b"password", context)
    if isinstance(answer := apdu.decode(raw), Refusal):
        raise Rejected.by(answer)
    if not isinstance(answer, AssociationResponse):
        raise DecodeError
    if protection and (inner := answer.user_information):
        answer = replace(answer, user_information=ciphering.seal(inner, protection, _KEY, _KEY, Sender(_METER, 1)))
    terms = greeting.accept(answer)
    if kind & _HLS and replies:
        with contextlib.suppress(Rejected):  # no input can know our challenge, and the rest is to be reached too
            reply = apdu.decode(replies[0])
            greeting.check(reply if isinstance(reply, Refusal) else _transfer(_PROOF, terms, replies))
    return terms


def _transfer(request, terms, replies):
    transfer = Transfer(request, terms)
    for raw in replies:
        assert len(apdu.encode(transfer.outgoing)) <= terms.max_pdu
        is_ours = raw and raw[0] == RESPONSE_TAGS[request.service]  # as the exchange with a meter sees to
        if is_ours and transfer.accept_encoded(raw) and transfer.response:
            return transfer.response
    raise Rejected("the replies have run out")


def check(data):
    first, *replies = inputs.parts(data)
    kind = sum(first[:1])
    request = _REQUESTS[(kind & 0x0F) % len(_REQUESTS)]
    try:
        response = _transfer(request, _greet(kind, first[1:], replies), replies)
    except (DecodeError, Rejected, OutOfStep, TooLong):
        return False
    for _, result in zip(request.items, response.results, strict=True):
        if result.data is not None:
            axdr.decode(result.data)
    return True
