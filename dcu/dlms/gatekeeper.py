"""The server's side of security: whom it lets open an association, and which APDUs it believes."""

import hmac
import secrets
from collections.abc import Callable
from dataclasses import dataclass, field, replace

from dcu.dlms import acse, apdu, axdr, ciphering, errors
from dcu.dlms.acse import (
    AssociationRequest,
    AssociationResponse,
    Diagnostic,
    Mechanism,
    ReleaseRequest,
    ReleaseResponse,
    Verdict,
)
from dcu.dlms.ciphering import KEY_SIZE, TITLE_SIZE, Protection, Under
from dcu.dlms.cosem import HLS_REPLY
from dcu.dlms.data import Type, octets
from dcu.dlms.initiate import DLMS_VERSION, MIN_PDU, InitiateRequest, InitiateResponse, Terms
from dcu.dlms.security import CHALLENGE_SIZE, CHALLENGE_SIZES, Context, Flaw, Insecure, Keys
from dcu.dlms.services import Code, Request, Response, Result, Service

_GENERAL = {bytes([tag]) for tag in ciphering.GENERAL_TAGS}


@dataclass(slots=True)
class SecuritySetup:
    """What a server keeps for one client from one association to the next."""

    title: bytes
    keys: Keys
    required: Protection = Protection.NONE
    sent: int = 0
    received: dict[Under, int] = field(default_factory=lambda: {Under.GLOBAL: 0, Under.BROADCAST: 0})

    def next_counter(self) -> int:
        self.sent += 1
        return self.sent

    def next_dedicated_counter(self) -> int:
        """It must go on rising when the global key, and so that key's counter, changes."""
        return self.next_counter()

    def last_received(self, under: Under) -> int:
        return self.received[under]

    def note_received(self, under: Under, counter: int) -> None:
        self.received[under] = max(counter, self.received[under])

    def context(self, peer_title: bytes = b"") -> Context:
        return Context(self.keys, self.required, self.title, self.next_counter, peer_title)


@dataclass(frozen=True, slots=True)
class Policy:
    """What a server offers one client. With a setup it takes HLS-GMAC, and the password only if there is one."""

    offer: Terms
    password: bytes | None = field(default=None, repr=False)
    max_items: int = 16
    setup: SecuritySetup | None = None
    is_lenient: bool = False
    """It names the counter that it expects, and takes a release in the clear: whoever can forge that on TCP could as
    well reset the connection."""

    @property
    def mechanisms(self) -> set[Mechanism]:
        accepted = {Mechanism.LLS: self.password, Mechanism.HLS_GMAC: self.setup}
        return {mechanism for mechanism, means in accepted.items() if means is not None} or {Mechanism.NONE}


class Gatekeeper:
    """For one association. It answers in the form in which it was asked."""

    def __init__(self, policy: Policy, on_failure: Callable[[Flaw | None], None]) -> None:
        """`on_failure` hears of each APDU that is refused, and with None of each failed authentication."""
        self._policy = policy
        self._on_failure = on_failure
        self._context: Context | None = None
        self._challenges: tuple[bytes, bytes] | None = None
        self._dedicated_counter = -1
        self._counter_before = 0
        self._under = Under.GLOBAL
        self.is_ciphered = False
        self.expected_counter = 0
        """After a replay."""
        self.terms: Terms | None = None
        """Set while the association is open, or waits for the client's proof."""

    @property
    def awaits_proof(self) -> bool:
        return self._challenges is not None

    @property
    def peer_title(self) -> bytes:
        return self._context.peer_title if self._context else b""

    def establish(self, peer_title: bytes) -> None:
        """For a pre-established client, which has all that is offered."""
        offer, setup = self._policy.offer, self._policy.setup
        assert setup is not None
        self._context, self.is_ciphered = setup.context(peer_title), True
        self.terms = Terms(offer.conformance, offer.max_pdu - ciphering.OVERHEAD)

    def open(self, request: AssociationRequest) -> AssociationResponse:
        """Raises Insecure and DecodeError."""
        offer, setup = self._policy.offer, self._policy.setup
        self.is_ciphered = request.context == acse.Context.LOGICAL_NAME_CIPHERED

        def rejected(diagnostic: Diagnostic, detail: bytes | None = None) -> AssociationResponse:
            return AssociationResponse(Verdict.REJECTED_PERMANENT, diagnostic, detail)

        if (diagnostic := self._objection(request)) is not None:
            return rejected(diagnostic)
        is_hls = request.mechanism == Mechanism.HLS_GMAC
        self._context = setup.context(request.system_title or b"") if setup else None
        initiate = apdu.decode(self.unwrap(request.user_information or b""))
        if not isinstance(initiate, InitiateRequest) or len(initiate.dedicated_key or bytes(KEY_SIZE)) != KEY_SIZE:
            return rejected(Diagnostic.NO_REASON_GIVEN)
        if initiate.version < DLMS_VERSION:
            return rejected(Diagnostic.NO_REASON_GIVEN, errors.DLMS_VERSION_TOO_LOW.encode())
        overhead = ciphering.OVERHEAD * self.is_ciphered
        if 0 < initiate.max_pdu < MIN_PDU + overhead:
            return rejected(Diagnostic.NO_REASON_GIVEN, errors.PDU_SIZE_TOO_SHORT.encode())
        max_pdu = min(initiate.max_pdu or 0xFFFF, offer.max_pdu) - overhead
        self.terms = Terms(initiate.conformance & offer.conformance, max_pdu)
        granted = self.wrap(InitiateResponse(self.terms.conformance, offer.max_pdu).encode())
        response = AssociationResponse(Verdict.ACCEPTED, user_information=granted, context=request.context)
        if self._context and (is_hls or self.is_ciphered):
            self._context.dedicated_key = initiate.dedicated_key or b""
            self._dedicated_counter = -1
            response = replace(response, system_title=self._context.title)
        if not is_hls:
            return response
        self._challenges = request.secret or b"", secrets.token_bytes(CHALLENGE_SIZE)
        pending = Diagnostic.AUTHENTICATION_REQUIRED
        return replace(response, diagnostic=pending, mechanism=Mechanism.HLS_GMAC, challenge=self._challenges[1])

    def check_proof(self, request: Request) -> Response | None:
        """None for any request but the client's answer to our challenge. A wrong answer ends the association."""
        context, setup = self._context, self._policy.setup
        assert self._challenges is not None and context is not None and setup is not None
        if request.service is not Service.ACTION or [replace(i, data=None) for i in request.items] != [HLS_REPLY]:
            return None
        (theirs, ours), self._challenges = self._challenges, None
        proof = axdr.decode(request.items[0].data or b"\0")
        counter = context.check_proof(proof.value, ours) if proof.type is Type.OCTETS else None
        # Some clients cipher the request with the counter of the proof inside it.
        if counter is None or counter <= self._counter_before:
            self._on_failure(None if counter is None else Flaw.REPLAY)
            self.terms = None
            return request.failed(Code.READ_WRITE_DENIED)
        setup.note_received(Under.GLOBAL, counter)
        return request.answered(Result(data=axdr.encode(octets(context.prove(theirs)))))

    def release(self, request: ReleaseRequest) -> ReleaseResponse:
        """Only its own client can end a ciphered association. Raises Insecure."""
        granted = None
        is_plain = (request.user_information or b"\0")[0] not in ciphering.TAGS
        if self.terms and self.is_ciphered and not (is_plain and self._policy.is_lenient):
            if request.user_information is None:
                raise Insecure(Flaw.UNPROTECTED)
            self.unwrap(request.user_information)
            granted = self.wrap(InitiateResponse(self.terms.conformance, self._policy.offer.max_pdu).encode())
        self.terms = self._challenges = None
        return ReleaseResponse(user_information=granted)

    def unwrap(self, raw: bytes) -> bytes:
        """Raises Insecure."""
        context, setup = self._context, self._policy.setup
        if context is None or setup is None:
            return raw
        context.keys, context.protection = setup.keys, setup.required  # a new key or policy counts from here
        self._counter_before = setup.last_received(Under.GLOBAL)
        try:
            opened = context.open(raw)
            if (opened.counter is not None) and not self.is_ciphered:
                raise Insecure(Flaw.BAD_TAG)
            if opened.counter is not None:
                self._count(setup, opened.under, opened.counter)
        except Insecure as error:
            self._on_failure(error.flaw)
            raise
        context.protection, context.general, self._under = opened.protection, raw[:1] in _GENERAL, opened.under
        return opened.plain

    def wrap(self, plain: bytes) -> bytes:
        context, setup = self._context, self._policy.setup
        if context is None or setup is None:
            return plain
        if self._under is Under.DEDICATED:
            return replace(context, next_counter=setup.next_dedicated_counter).seal(plain, Under.DEDICATED)
        return context.seal(plain, Under.GLOBAL)

    def _count(self, setup: SecuritySetup, under: Under, counter: int) -> None:
        last = self._dedicated_counter if under is Under.DEDICATED else setup.last_received(under)
        if counter <= last:
            self.expected_counter = min(last + 1, ciphering.LAST_COUNTER)
            raise Insecure(Flaw.REPLAY)
        if under is Under.DEDICATED:
            self._dedicated_counter = counter
        else:
            setup.note_received(under, counter)

    def _objection(self, request: AssociationRequest) -> Diagnostic | None:
        setup, is_hls = self._policy.setup, request.mechanism == Mechanism.HLS_GMAC
        is_plain = request.context == acse.Context.LOGICAL_NAME
        if not (setup if self.is_ciphered else is_plain and not (setup and setup.required)):
            return Diagnostic.CONTEXT_NOT_SUPPORTED
        if request.mechanism not in self._policy.mechanisms:
            absent = request.mechanism == Mechanism.NONE
            return Diagnostic.MECHANISM_REQUIRED if absent else Diagnostic.MECHANISM_NOT_RECOGNISED
        if (is_hls or self.is_ciphered) and len(request.system_title or b"") != TITLE_SIZE:
            return Diagnostic.CALLING_TITLE_NOT_RECOGNISED
        if is_hls and len(request.secret or b"") not in CHALLENGE_SIZES:
            return Diagnostic.AUTHENTICATION_FAILURE
        password = self._policy.password or b""
        if request.mechanism == Mechanism.LLS and not hmac.compare_digest(password, request.secret or b""):
            self._on_failure(None)
            return Diagnostic.AUTHENTICATION_FAILURE
        return None
