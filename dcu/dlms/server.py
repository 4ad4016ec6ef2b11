"""The server's side of an association: opening it, and turning blocks into whole requests and back."""

import hmac
from dataclasses import dataclass, field

from dcu.dlms import apdu, errors, service_codec
from dcu.dlms.acse import (
    AssociationRequest,
    AssociationResponse,
    Context,
    Diagnostic,
    Mechanism,
    ReleaseRequest,
    ReleaseResponse,
    Verdict,
)
from dcu.dlms.apdu import Apdu
from dcu.dlms.cursor import DecodeError
from dcu.dlms.general_blocks import BlockExchange, GeneralBlock
from dcu.dlms.initiate import (
    BLOCK_TRANSFER,
    DLMS_VERSION,
    MIN_PDU,
    Conformance,
    InitiateRequest,
    InitiateResponse,
    Terms,
)
from dcu.dlms.services import (
    MAX_MESSAGE,
    Block,
    Code,
    FirstRequestBlock,
    LastSetBlockAck,
    Request,
    RequestBlock,
    RequestBlockAck,
    Response,
    ResponseBlock,
    ResponseBlockAck,
    Result,
    Service,
)

_WINDOW = 4
_BLOCK_HEADER = 12
_SERVICE_BIT = {Service.GET: Conformance.GET, Service.SET: Conformance.SET, Service.ACTION: Conformance.ACTION}


@dataclass(frozen=True, slots=True)
class Policy:
    """What a server offers one client."""

    offer: Terms
    password: bytes | None = field(default=None, repr=False)
    max_items: int = 16


@dataclass(slots=True)
class _LongRequest:
    request: Request
    data: bytearray
    number: int = 0


@dataclass(slots=True)
class _LongResponse:
    service: Service
    unsent: bytes
    number: int = 0


class Association:
    """One client's association with a server.

    `receive` gives either APDUs to send back, or a whole Request. Carry that out and pass its Response to `respond`.
    """

    def __init__(self, policy: Policy) -> None:
        self._policy = policy
        self._terms: Terms | None = None
        self._long_request: _LongRequest | None = None
        self._long_response: _LongResponse | None = None
        self._exchange: BlockExchange | None = None
        self.authentication_failed = False

    @property
    def is_open(self) -> bool:
        return self._terms is not None

    def receive(self, raw: bytes, *, admit: bool = True) -> Request | list[bytes]:
        """Unless `admit`, a request to open the association is refused."""
        if len(raw) > self._policy.offer.max_pdu and self.is_open:
            return [errors.TOO_LONG.encode()]
        try:
            message = apdu.decode(raw)
            if isinstance(message, GeneralBlock) and self._allows(Conformance.GENERAL_BLOCK_TRANSFER):
                whole = self._take_general_block(message)
                if isinstance(whole, list):
                    return whole
                message = apdu.decode(whole)
            else:
                self._exchange = None
            outcome = self._handle(message, admit)
        except DecodeError:
            self._exchange = self._long_request = None
            return [errors.NOT_UNDERSTOOD.encode()]
        return outcome if isinstance(outcome, Request) else [apdu.encode(outcome)]

    def respond(self, response: Response) -> list[bytes]:
        if self._terms is None:
            return []
        long_request, self._long_request = self._long_request, None
        if long_request and response.service is Service.SET:
            return [apdu.encode(LastSetBlockAck(response, long_request.number))]
        raw = apdu.encode(response)
        if len(raw) <= self._terms.max_pdu and self._exchange is None:
            return [raw]
        if self._allows(Conformance.GENERAL_BLOCK_TRANSFER):
            self._exchange = self._exchange or BlockExchange(self._terms.max_pdu, _WINDOW)
            if self._exchange.message is None:
                self._exchange.message = b""  # the request came in one piece
            self._exchange.send(raw)
            return [block.encode() for block in self._exchange.burst()]
        if response.service is Service.SET or not self._allows(BLOCK_TRANSFER[response.service]):
            return [errors.TOO_LONG.encode()]
        self._long_response = _LongResponse(response.service, service_codec.encode_long_results(response))
        return [apdu.encode(self._next_block(ResponseBlockAck(response.service, response.invoke, 0), self._terms))]

    def _allows(self, needed: Conformance) -> bool:
        return self._terms is not None and needed in self._terms.conformance

    def _take_general_block(self, block: GeneralBlock) -> bytes | list[bytes]:
        assert self._terms is not None
        if self._exchange is None or (block.number == 1 and block.acknowledged == 0 and block.data):
            self._exchange = BlockExchange(self._terms.max_pdu, _WINDOW)
        was_whole = self._exchange.message is not None
        self._exchange.receive(block)
        if self._exchange.message is not None and not was_whole:
            return self._exchange.message
        return [] if block.streaming else [answer.encode() for answer in self._exchange.burst()]

    def _handle(self, message: Apdu, admit: bool) -> Apdu:
        if isinstance(message, ReleaseRequest):
            self._terms = self._long_request = self._long_response = None
            return ReleaseResponse()
        if isinstance(message, AssociationRequest):
            return self._open(message) if admit and not self.is_open else errors.NOT_ALLOWED_NOW
        if self._terms is None:
            return errors.NOT_ALLOWED_NOW
        match message:
            case Request() if self._permitted(message):
                self._long_request = self._long_response = None
                return message
            case FirstRequestBlock(request, block) if self._permitted(request, BLOCK_TRANSFER[request.service]):
                self._long_request, self._long_response = _LongRequest(request, bytearray()), None
                return self._take_block(RequestBlock(request.service, request.invoke, block))
            case RequestBlock():
                return self._take_block(message)
            case ResponseBlockAck():
                return self._next_block(message, self._terms)
        return errors.NOT_SUPPORTED

    def _permitted(self, request: Request, needed: Conformance = Conformance(0)) -> bool:  # noqa: B008
        needed |= _SERVICE_BIT[request.service]
        if request.with_list:
            needed |= Conformance.MULTIPLE_REFERENCES
        if any(item.selection for item in request.items):
            needed |= Conformance.SELECTIVE_ACCESS
        return self._allows(needed) and len(request.items) <= self._policy.max_items

    def _open(self, request: AssociationRequest) -> AssociationResponse:
        def rejected(diagnostic: Diagnostic, detail: bytes | None = None) -> AssociationResponse:
            return AssociationResponse(Verdict.REJECTED_PERMANENT, diagnostic, detail)

        offer, password = self._policy.offer, self._policy.password
        if request.context != Context.LOGICAL_NAME:
            return rejected(Diagnostic.CONTEXT_NOT_SUPPORTED)
        if request.mechanism != (Mechanism.NONE if password is None else Mechanism.LLS):
            absent = request.mechanism == Mechanism.NONE
            return rejected(Diagnostic.MECHANISM_REQUIRED if absent else Diagnostic.MECHANISM_NOT_RECOGNISED)
        if password is not None and not hmac.compare_digest(password, request.secret or b""):
            self.authentication_failed = True
            return rejected(Diagnostic.AUTHENTICATION_FAILURE)
        initiate = apdu.decode(request.user_information or b"")
        if not isinstance(initiate, InitiateRequest):
            return rejected(Diagnostic.NO_REASON_GIVEN)
        if initiate.version < DLMS_VERSION:
            return rejected(Diagnostic.NO_REASON_GIVEN, errors.DLMS_VERSION_TOO_LOW.encode())
        if 0 < initiate.max_pdu < MIN_PDU:
            return rejected(Diagnostic.NO_REASON_GIVEN, errors.PDU_SIZE_TOO_SHORT.encode())
        self._terms = Terms(initiate.conformance & offer.conformance, min(initiate.max_pdu or 0xFFFF, offer.max_pdu))
        granted = InitiateResponse(self._terms.conformance, offer.max_pdu)
        return AssociationResponse(Verdict.ACCEPTED, user_information=granted.encode())

    def _take_block(self, message: RequestBlock) -> Apdu:
        service, invoke, block = message.service, message.invoke, message.block
        state, is_set = self._long_request, service is Service.SET
        if state is None or state.request.service is not service:
            code = Code.NO_LONG_SET_IN_PROGRESS if is_set else Code.NO_LONG_GET_IN_PROGRESS
        elif block.number != state.number + 1 or len(state.data) + len(block.data) > MAX_MESSAGE:
            code = Code.LONG_SET_ABORTED if is_set else Code.LONG_GET_ABORTED
        else:
            state.number += 1
            state.data += block.data
            if block.last:
                return service_codec.decode_values(state.request, bytes(state.data))
            return RequestBlockAck(service, invoke, block.number)
        self._long_request = None
        response = Response(service, invoke, (Result(code),))
        return LastSetBlockAck(response, block.number) if is_set else response

    def _next_block(self, ack: ResponseBlockAck, terms: Terms) -> Apdu:
        state, self._long_response = self._long_response, None
        if state is None or state.service is not ack.service or ack.number != state.number:
            if ack.service is Service.ACTION:
                code = Code.NO_LONG_GET_IN_PROGRESS if state is None else Code.LONG_GET_ABORTED
                return Response(ack.service, ack.invoke, (Result(code),))
            code = Code.NO_LONG_GET_IN_PROGRESS if state is None else Code.DATA_BLOCK_NUMBER_INVALID
            return ResponseBlock(ack.service, ack.invoke, Block(True, ack.number, b""), code)
        room = terms.max_pdu - _BLOCK_HEADER
        data, unsent = state.unsent[:room], state.unsent[room:]
        if unsent:
            self._long_response = _LongResponse(ack.service, unsent, ack.number + 1)
        return ResponseBlock(ack.service, ack.invoke, Block(not unsent, ack.number + 1, data))
