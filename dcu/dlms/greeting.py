"""The client's side of opening and releasing an association, with LLS or the four passes of HLS-GMAC."""

import contextlib
import re
import secrets
from dataclasses import replace
from enum import Enum, auto

from dcu.dlms import acse, apdu, axdr, ciphering
from dcu.dlms.acse import AssociationRequest, AssociationResponse, Diagnostic, Mechanism, ReleaseRequest, Verdict
from dcu.dlms.ciphering import TITLE_SIZE, Protection, Under
from dcu.dlms.cosem import HLS_REPLY
from dcu.dlms.cursor import DecodeError
from dcu.dlms.data import TypeMismatch, octets
from dcu.dlms.errors import ConfirmedServiceError, ExceptionResponse, Refusal, ServiceError
from dcu.dlms.initiate import MIN_PDU, Conformance, InitiateRequest, InitiateResponse, Terms
from dcu.dlms.security import CHALLENGE_SIZE, CHALLENGE_SIZES, Context, Flaw, Insecure
from dcu.dlms.services import Code, Request, Response, Service, code_name


class Cause(Enum):
    """What of the client's credentials the refusal points at."""

    AUTHENTICATION = auto()
    HLS = auto()
    DECIPHERING = auto()
    COUNTER = auto()


_BAD_CREDENTIALS = {
    Diagnostic.CONTEXT_NOT_SUPPORTED,
    Diagnostic.MECHANISM_NOT_RECOGNISED,
    Diagnostic.MECHANISM_REQUIRED,
    Diagnostic.AUTHENTICATION_FAILURE,
    Diagnostic.AUTHENTICATION_REQUIRED,
}
_CAUSES: dict[int, Cause] = {
    ServiceError.DECIPHERING_ERROR: Cause.DECIPHERING,
    ServiceError.INVOCATION_COUNTER_ERROR: Cause.COUNTER,
}
_COMMAND = re.compile(rb"[\xc1\xc3][\x01-\x06]")
_DECIPHERING_ERROR = (0, 6)  # of a confirmed service error: application reference, deciphering error


class Rejected(Exception):
    """The association does not open. With a cause, trying the same credentials again would only do harm."""

    def __init__(
        self, reason: str, cause: Cause | None = None, *, permanent: bool = False, pause: float = 0, guess: bool = False
    ) -> None:
        """`pause` is how many seconds to leave the server alone, if that is not the usual."""
        super().__init__(reason)
        self.cause = cause
        self.is_guess = guess
        """The server named no cause."""
        self.permanent = permanent or cause is not None
        self.pause = pause
        self.counter: int | None = None
        """The frame counter that the server asks for."""

    @classmethod
    def by(cls, refusal: Refusal) -> "Rejected":
        rejected = cls(str(refusal), cause_of(refusal))
        rejected.counter = refusal.expected_counter if isinstance(refusal, ExceptionResponse) else None
        return rejected


def cause_of(refusal: Refusal) -> Cause | None:
    if isinstance(refusal, ExceptionResponse):
        return _CAUSES.get(refusal.reason)
    return Cause.DECIPHERING if (refusal.kind, refusal.reason) == _DECIPHERING_ERROR else None


class Greeting:
    """One attempt. A request is made anew for each try, since no frame counter may be sent twice."""

    def __init__(
        self, offer: Terms, mechanism: Mechanism = Mechanism.NONE, password: bytes = b"", context: Context | None = None
    ) -> None:
        self._offer = offer
        self._mechanism = mechanism
        self._secret = secrets.token_bytes(CHALLENGE_SIZE) if mechanism is Mechanism.HLS_GMAC else password
        self._context = context
        self._challenge = b""
        self.received: int | None = None
        """The server's latest frame counter under the global key."""

    @property
    def max_pdu(self) -> int:
        """The longest plain APDU that fits what we offer."""
        return self._offer.max_pdu - self._overhead

    @property
    def _overhead(self) -> int:
        return ciphering.OVERHEAD if self._context and self._context.protection else 0

    def request(self) -> AssociationRequest:
        context = self._context
        return AssociationRequest(
            self._initiate(),
            acse.Context.LOGICAL_NAME_CIPHERED if context and context.protection else acse.Context.LOGICAL_NAME,
            self._mechanism,
            None if self._mechanism is Mechanism.NONE else self._secret,
            context.title if context else None,
        )

    def release(self) -> ReleaseRequest:
        return ReleaseRequest(user_information=self._initiate() if self._context and self._context.protection else None)

    def accept(self, response: AssociationResponse) -> Terms:
        """What the AARE grants, with room left for ciphering. Raises Rejected if that is nothing we can use."""
        context, is_hls = self._context, self._mechanism is Mechanism.HLS_GMAC
        if response.verdict != Verdict.ACCEPTED or (
            response.diagnostic == Diagnostic.AUTHENTICATION_REQUIRED and not is_hls
        ):
            raise self._rejection(response)
        if context:
            if len(response.system_title or b"") != TITLE_SIZE:
                raise Rejected("it does not give its system title", Cause.AUTHENTICATION)
            context.peer_title = response.system_title or b""
        if is_hls:
            self._challenge = response.challenge or b""
            if len(self._challenge) not in CHALLENGE_SIZES or self._challenge == self._secret:
                raise Rejected("its challenge is missing, or is our own", Cause.HLS)
            # A proof is also the tag of an authenticated APDU, so a forged challenge could get a command signed.
            if context and context.protection is Protection.AUTHENTICATED and _COMMAND.match(self._challenge):
                raise Rejected("its challenge looks like a command")
        initiate = self._read_initiate(response.user_information or b"")
        max_pdu = (initiate.max_pdu or 0xFFFF) - self._overhead
        if max_pdu < MIN_PDU:
            raise Rejected(f"its PDU size of {initiate.max_pdu} bytes is too small", permanent=True)
        conformance = initiate.conformance & self._offer.conformance
        if context:
            context.general &= Conformance.GENERAL_PROTECTION in conformance
        return Terms(conformance, max_pdu)

    def proof(self) -> Request:
        """Pass 3 of HLS."""
        assert self._context is not None
        item = replace(HLS_REPLY, data=axdr.encode(octets(self._context.prove(self._challenge))))
        return Request(Service.ACTION, 0, (item,))

    def check(self, answer: Response | Refusal) -> None:
        """Pass 4. Raises Rejected."""
        assert self._context is not None
        if isinstance(answer, Refusal):
            reason, cause = f"it refuses our answer to its challenge: {answer}", cause_of(answer)
            if cause or Protection.AUTHENTICATED in self._context.protection:  # then the AARE has proven both keys
                raise Rejected(reason, cause)
            raise Rejected(reason, Cause.HLS, guess=True)
        [result] = answer.results
        if result.code != Code.SUCCESS:
            raise Rejected(f"it refuses our answer to its challenge: {code_name(result.code)}", Cause.HLS)
        counter = None
        with contextlib.suppress(TypeMismatch):
            counter = self._context.check_proof(axdr.decode(result.data or b"\0").as_bytes(), self._secret)
        if counter is None:
            raise Rejected("its answer to our challenge is wrong", Cause.HLS)
        self.received = max(counter, self.received or 0)

    def _initiate(self) -> bytes:
        context = self._context
        plain = InitiateRequest(*self._offer, dedicated_key=(context and context.dedicated_key) or None).encode()
        return context.seal(plain, Under.GLOBAL) if context else plain

    def _read_initiate(self, raw: bytes) -> InitiateResponse:
        ciphered = bool(self._context and self._context.protection)
        try:
            if self._context:
                raw, self.received, under, _ = self._context.open(raw)
                if under is Under.BROADCAST:
                    raise Insecure(Flaw.UNPROTECTED)
            initiate = apdu.decode(raw)
        except Insecure as error:
            raise Rejected(f"its initiate response is refused: {error}", Cause.DECIPHERING) from None
        except DecodeError as error:
            cause = Cause.DECIPHERING if ciphered else None
            raise Rejected(f"its initiate response is unreadable: {error}", cause) from None
        if not isinstance(initiate, InitiateResponse):
            raise Rejected("it sent no initiate response")
        return initiate

    def _rejection(self, response: AssociationResponse) -> Rejected:
        known = next((item for item in Diagnostic if item == response.diagnostic and not response.from_provider), None)
        reason = f"diagnostic {response.diagnostic}" if known is None else known.name.lower().replace("_", " ")
        permanent = response.verdict == Verdict.REJECTED_PERMANENT
        cause = Cause.AUTHENTICATION if known in _BAD_CREDENTIALS else None
        with contextlib.suppress(DecodeError):
            if isinstance(detail := apdu.decode(response.user_information or b""), ConfirmedServiceError):
                cause = cause_of(detail) or cause
        if permanent and self._context and not cause:
            return Rejected(reason, Cause.AUTHENTICATION, guess=True)
        return Rejected(reason, cause, permanent=permanent)
