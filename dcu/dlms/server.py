"""The server's side of an association: turning blocks into whole requests and back."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from dcu.dlms import apdu, errors, service_codec
from dcu.dlms.acse import AssociationRequest, ReleaseRequest
from dcu.dlms.apdu import Apdu
from dcu.dlms.cursor import Cursor, DecodeError
from dcu.dlms.errors import ExceptionResponse, Refusal, ServiceError, StateError
from dcu.dlms.gatekeeper import Gatekeeper, Policy
from dcu.dlms.general_blocks import BlockExchange, GeneralBlock
from dcu.dlms.initiate import BLOCK_TRANSFER, Conformance, Terms
from dcu.dlms.security import Flaw, Insecure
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
_GENERAL_BLOCK = bytes([GeneralBlock.TAG])
_ACSE = {bytes([AssociationRequest.TAG]), bytes([ReleaseRequest.TAG])}
_REFUSALS = {
    Flaw.REPLAY: ExceptionResponse(StateError.SERVICE_NOT_ALLOWED, ServiceError.INVOCATION_COUNTER_ERROR),
    Flaw.BAD_TAG: ExceptionResponse(StateError.SERVICE_NOT_ALLOWED, ServiceError.DECIPHERING_ERROR),
    Flaw.UNPROTECTED: errors.NOT_ALLOWED_NOW,
}
_SERVICE_BIT = {Service.GET: Conformance.GET, Service.SET: Conformance.SET, Service.ACTION: Conformance.ACTION}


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

    def __init__(self, policy: Policy, on_failure: Callable[[Flaw | None], None] = lambda _: None) -> None:
        """`on_failure` hears of each APDU that is refused as insecure, and with None of each failed authentication."""
        self._policy = policy
        self._gatekeeper = Gatekeeper(policy, on_failure)
        self._long_request: _LongRequest | None = None
        self._long_response: _LongResponse | None = None
        self._exchange: BlockExchange | None = None

    @property
    def terms(self) -> Terms | None:
        return self._gatekeeper.terms

    @property
    def is_open(self) -> bool:
        return self.terms is not None

    @property
    def awaits_proof(self) -> bool:
        return self._gatekeeper.awaits_proof

    @property
    def peer_title(self) -> bytes:
        return self._gatekeeper.peer_title

    def establish(self, peer_title: bytes) -> None:
        """Opens it without a handshake."""
        self._gatekeeper.establish(peer_title)

    def receive(self, raw: bytes, *, admit: bool = True) -> Request | list[bytes]:
        """Unless `admit`, a request to open the association is refused."""
        if len(raw) > self._policy.offer.max_pdu and self.is_open:
            return [errors.TOO_LONG.encode()]
        try:
            if raw[:1] == _GENERAL_BLOCK and self._allows(Conformance.GENERAL_BLOCK_TRANSFER):
                whole = self._take_general_block(GeneralBlock.read(Cursor(raw)))
                if isinstance(whole, list):
                    return whole
                raw = whole
            else:
                self._exchange = None
            if raw[:1] in _ACSE:
                return [apdu.encode(self._open_or_release(apdu.decode(raw), admit))]
            if self.terms is None:
                return [errors.NOT_ALLOWED_NOW.encode()]
            outcome = self._handle(apdu.decode(self._gatekeeper.unwrap(raw)), self.terms)
        except DecodeError:
            self._exchange = self._long_request = None
            return [errors.NOT_UNDERSTOOD.encode()]
        except Insecure as error:
            names_counter = error.flaw is Flaw.REPLAY and self._policy.is_lenient
            expected = self._gatekeeper.expected_counter if names_counter else None
            return [replace(_REFUSALS[error.flaw], expected_counter=expected).encode()]
        return outcome if isinstance(outcome, Request) else [self._encode(outcome)]

    def respond(self, response: Response) -> list[bytes]:
        if self.terms is None:
            return []
        long_request, self._long_request = self._long_request, None
        if long_request and response.service is Service.SET:
            return [self._encode(LastSetBlockAck(response, long_request.number))]
        raw = apdu.encode(response)
        if len(raw) <= self.terms.max_pdu and self._exchange is None:
            return [self._gatekeeper.wrap(raw)]
        if self._allows(Conformance.GENERAL_BLOCK_TRANSFER):
            self._exchange = self._exchange or BlockExchange(self.terms.max_pdu, _WINDOW)
            if self._exchange.message is None:
                self._exchange.message = b""  # the request came in one piece
            self._exchange.send(self._gatekeeper.wrap(raw))
            return [block.encode() for block in self._exchange.burst()]
        if response.service is Service.SET or not self._allows(BLOCK_TRANSFER[response.service]):
            return [errors.TOO_LONG.encode()]
        self._long_response = _LongResponse(response.service, service_codec.encode_long_results(response))
        return [self._encode(self._next_block(ResponseBlockAck(response.service, response.invoke, 0), self.terms))]

    def _encode(self, message: Apdu) -> bytes:
        raw = apdu.encode(message)
        return raw if isinstance(message, Refusal) else self._gatekeeper.wrap(raw)

    def _allows(self, needed: Conformance) -> bool:
        return self.terms is not None and needed in self.terms.conformance

    def _take_general_block(self, block: GeneralBlock) -> bytes | list[bytes]:
        assert self.terms is not None
        if self._exchange is None or (block.number == 1 and block.acknowledged == 0 and block.data):
            self._exchange = BlockExchange(self.terms.max_pdu, _WINDOW)
        was_whole = self._exchange.message is not None
        self._exchange.receive(block)
        if self._exchange.message is not None and not was_whole:
            return self._exchange.message
        return [] if block.streaming else [answer.encode() for answer in self._exchange.burst()]

    def _open_or_release(self, message: Apdu, admit: bool) -> Apdu:
        if isinstance(message, ReleaseRequest):
            response = self._gatekeeper.release(message)
            self._long_request = self._long_response = None
            return response
        assert isinstance(message, AssociationRequest)
        return self._gatekeeper.open(message) if admit and not self.is_open else errors.NOT_ALLOWED_NOW

    def _handle(self, message: Apdu, terms: Terms) -> Apdu:
        if self._gatekeeper.awaits_proof:
            return (isinstance(message, Request) and self._gatekeeper.check_proof(message)) or errors.NOT_ALLOWED_NOW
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
                return self._next_block(message, terms)
        return errors.NOT_SUPPORTED

    def _permitted(self, request: Request, needed: Conformance = Conformance(0)) -> bool:  # noqa: B008
        needed |= _SERVICE_BIT[request.service]
        if request.with_list:
            needed |= Conformance.MULTIPLE_REFERENCES
        if any(item.selection for item in request.items):
            needed |= Conformance.SELECTIVE_ACCESS
        return self._allows(needed) and len(request.items) <= self._policy.max_items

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
