"""A server's association raises nothing, whatever comes before, during and after authentication.

Its answers are APDUs that fit the agreed size. It gives out no request that is unproven or lacks the protection that
it demands, and no ciphered one twice. The target has the keys, and ciphers what the fuzzer makes.
"""

import itertools
from dataclasses import replace
from enum import IntFlag

from dcu.dlms import apdu, axdr, ciphering
from dcu.dlms.acse import AssociationRequest, AssociationResponse, Mechanism, ReleaseRequest
from dcu.dlms.ciphering import Ciphered, Protection, Sender, Under
from dcu.dlms.cosem import HLS_REPLY
from dcu.dlms.cursor import DecodeError
from dcu.dlms.data import octets
from dcu.dlms.gatekeeper import Policy, SecuritySetup
from dcu.dlms.general_blocks import GeneralBlock
from dcu.dlms.initiate import USUAL_CONFORMANCE, Conformance, InitiateRequest, Terms
from dcu.dlms.security import Keys
from dcu.dlms.server import Association
from dcu.dlms.services import Request, Result, Service
from tests.fuzz import inputs, samples

_KEY, _CLIENT, _SERVER, _PASSWORD = bytes(range(16)), b"CLIENT01", b"SERVER01", b"password"
_OFFER = Terms(USUAL_CONFORMANCE | Conformance.GENERAL_BLOCK_TRANSFER | Conformance.GENERAL_PROTECTION, 300)
_NEXT_BLOCKS = GeneralBlock(True, False, 3, 2, 1, b"").encode()
_LONG = Result(data=axdr.encode(octets(bytes(200))))


class _Step(IntFlag):
    """Its lowest two bits are the protection to put on the message."""

    GENERAL = 0x04
    DEDICATED = 0x08
    BROADCAST = 0x10
    PROOF = 0x20
    IN_A_BLOCK = 0x40
    LONG_ANSWER = 0x80


def seeds():
    for (number, talk), required in itertools.product(enumerate(samples.services()), (0, 1, 3)):
        conformance = _OFFER.conformance if number % 2 else USUAL_CONFORMANCE
        initiate = InitiateRequest(conformance, 100, dedicated_key=_KEY if required else None).encode()
        mechanism, context = (Mechanism.HLS_GMAC, 3) if required else (Mechanism.LLS, 1)
        opening = AssociationRequest(initiate, context, mechanism, _PASSWORD, _CLIENT).encode()
        steps = [(0, opening), (_Step.PROOF, b""), (_Step.LONG_ANSWER, talk[0]), (0, talk[-1])]
        steps += [(_Step.IN_A_BLOCK | _Step.LONG_ANSWER, talk[0]), (0, _NEXT_BLOCKS)]
        steps += [*((0, raw) for raw in talk[3:5]), (0, ReleaseRequest(0, initiate).encode())]
        yield inputs.joined(bytes([required]), *(bytes([step | required]) + raw for step, raw in steps))


def _sealed(step, raw, counter):
    if not (raw and (protection := Protection(step & 3))):
        return raw
    if raw[0] in (AssociationRequest.TAG, ReleaseRequest.TAG):
        try:
            message = apdu.decode(raw)
        except DecodeError:
            return raw
        inner = message.user_information
        return replace(message, user_information=inner and _sealed(step, inner[:300], counter)).encode()
    under = Under.DEDICATED if step & _Step.DEDICATED else Under.BROADCAST if step & _Step.BROADCAST else Under.GLOBAL
    return ciphering.seal(raw, protection, _KEY, _KEY, Sender(_CLIENT, counter), under, general=step & _Step.GENERAL)


def _proof(challenge, counter):
    proof = ciphering.prove(challenge, _KEY, _KEY, Sender(_CLIENT, counter))
    return apdu.encode(Request(Service.ACTION, 0xC1, (replace(HLS_REPLY, data=axdr.encode(octets(proof))),)))


def check(data):
    (kind, _), *steps = inputs.steps(data) or [(0, b"")]
    required = Protection(kind & 3)
    setup = SecuritySetup(_SERVER, Keys(_KEY, _KEY, _KEY), required) if kind & 7 else None
    server = Association(Policy(_OFFER, None if kind & 8 else _PASSWORD, setup=setup))
    challenge, has_served, is_authenticated = None, False, False
    for number, (step, message) in enumerate(steps, 1):
        plain = _proof(challenge, 2 * number) if challenge and step & _Step.PROOF else message
        challenge = None if step & _Step.PROOF else challenge
        raw = _sealed(step, plain, 2 * number + 1)
        outcome = server.receive(GeneralBlock(True, False, 2, 1, 0, raw).encode() if step & _Step.IN_A_BLOCK else raw)
        is_authenticated |= bool(step & Protection.AUTHENTICATED)
        if isinstance(outcome, Request):
            has_served = True
            assert server.is_open and not challenge
            assert is_authenticated or Protection.AUTHENTICATED not in required
            result = _LONG if step & _Step.LONG_ANSWER else Result(3)
            outcome = server.respond(outcome.answered(*[result] * len(outcome.items)))
            assert not (step & 3 and setup and raw != plain and isinstance(server.receive(raw), Request))
        for answer in outcome:
            assert len(answer) <= _OFFER.max_pdu
            reply = Ciphered.decode(answer) if answer[0] in ciphering.TAGS else apdu.decode(answer)
            if isinstance(reply, AssociationResponse):
                challenge = reply.challenge
    return has_served
