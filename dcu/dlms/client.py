"""The client's side of an open association: taking one request through its blocks."""

from dataclasses import replace

from dcu.dlms import apdu, axdr, service_codec
from dcu.dlms.apdu import Apdu
from dcu.dlms.cosem import ClassId
from dcu.dlms.cursor import DecodeError
from dcu.dlms.initiate import BLOCK_TRANSFER, Conformance, Terms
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
    Service,
    ServiceApdu,
)

MAX_BLOCKS = 16384

_GET_RESPONSE = b"\xc4\x01"
_OBJECT_LIST = (ClassId.ASSOCIATION, 2)
_OUT_OF_STEP = {
    Code.LONG_GET_ABORTED,
    Code.NO_LONG_GET_IN_PROGRESS,
    Code.LONG_SET_ABORTED,
    Code.NO_LONG_SET_IN_PROGRESS,
    Code.DATA_BLOCK_NUMBER_INVALID,
}


class TooLong(Exception):
    """The request does not fit the server's PDU, and the association has no way to send it in blocks."""


class OutOfStep(Exception):
    """The server gave up a block transfer. A Set or Action that ends like this was not carried out."""


class Transfer:
    """One request from its first APDU to its whole response.

    Send `outgoing`, offer each reply to `accept` until it takes one, and repeat while `response` is None.
    """

    def __init__(self, request: Request, terms: Terms) -> None:
        self._request = request
        self._max_pdu = terms.max_pdu
        self._unsent = b""
        self._sent_blocks = 0
        self._received = bytearray()
        self._received_blocks = 0
        self.outgoing: ServiceApdu = request
        self.response: Response | None = None
        self.truncated = False
        fits = len(service_codec.encode(request)) <= terms.max_pdu
        if fits or Conformance.GENERAL_BLOCK_TRANSFER in terms.conformance:
            return
        if request.service is Service.GET or BLOCK_TRANSFER[request.service] not in terms.conformance:
            raise TooLong
        self._unsent = service_codec.encode_values(request)
        self._next_request_block()

    @property
    def takes_effect(self) -> bool:
        """Whether the server carries out a Set or Action once `outgoing` reaches it, or has done so already."""
        return self._request.service is not Service.GET and not self._unsent

    def accept_encoded(self, raw: bytes) -> bool:
        if raw[:2] == _GET_RESPONSE and raw[3:4] == b"\0":
            raw = raw[:4] + self._mended(raw[4:])
        return self.accept(apdu.decode(raw))

    def accept(self, reply: Apdu) -> bool:
        """Takes a reply with this request's invoke id, unless it repeats one that was taken before.

        Raises DecodeError for a reply that cannot be right.
        """
        match reply:
            case LastSetBlockAck(response, number) if (
                number < self._sent_blocks and response.results[0].code in _OUT_OF_STEP
            ):
                raise OutOfStep  # it gave up at an earlier block, so it has had no use for the last
            case Response() | LastSetBlockAck():
                self._finish(reply if isinstance(reply, Response) else reply.response)
            case RequestBlockAck(number=number) if number == self._sent_blocks and self._unsent:
                self._next_request_block()
            case ResponseBlock(code=int(code)):
                self._finish(self._request.failed(code))
            case ResponseBlock(block=block) if block.number == self._received_blocks + 1 and not self._unsent:
                self._take(block)
            case _:
                return False
        return True

    def _mended(self, value: bytes) -> bytes:
        """Some meters announce more objects than they list. In any other value that would hide lost data."""
        request, item = self._request, self._request.items[0]
        if request.service is not Service.GET or request.with_list or (item.class_id, item.index) != _OBJECT_LIST:
            return value
        mended = axdr.salvage_array(value)
        self.truncated = mended != value
        return mended

    def _next_request_block(self) -> None:
        self._sent_blocks += 1
        # The length field of the data grows from one byte to at most three.
        room = self._max_pdu - len(service_codec.encode(self._in_block(b"", last=False))) - 2
        if room < 1:
            raise TooLong
        data, self._unsent = self._unsent[:room], self._unsent[room:]
        self.outgoing = self._in_block(data, last=not self._unsent)

    def _in_block(self, data: bytes, *, last: bool) -> ServiceApdu:
        request, block = self._request, Block(last, self._sent_blocks, data)
        if block.number > 1:
            return RequestBlock(request.service, request.invoke, block)
        return FirstRequestBlock(replace(request, items=tuple(replace(i, data=None) for i in request.items)), block)

    def _take(self, block: Block) -> None:
        self._received += block.data
        self._received_blocks += 1
        if len(self._received) > MAX_MESSAGE or self._received_blocks > MAX_BLOCKS:
            raise DecodeError(f"the response has more than {MAX_MESSAGE} bytes or {MAX_BLOCKS} blocks")
        if block.last:
            self._finish(service_codec.decode_long_results(self._request, self._mended(bytes(self._received))))
        else:
            self.outgoing = ResponseBlockAck(self._request.service, self._request.invoke, block.number)

    def _finish(self, response: Response) -> None:
        results, wanted = response.results, len(self._request.items)
        is_long = self._sent_blocks or self._received_blocks
        if results[0].code in _OUT_OF_STEP and is_long and not self.takes_effect:
            raise OutOfStep
        # A list of Gets that is refused in this way counts as garbled, and so is asked for item by item.
        if not response.with_list and results[0].code != Code.SUCCESS and self._request.service is not Service.GET:
            results *= wanted  # one refusal for the whole list
        if len(results) != wanted:
            raise DecodeError(f"{len(results)} results answer {wanted} items")
        if self._unsent and any(result.code == Code.SUCCESS for result in results):
            raise DecodeError("success is reported for a value that was not sent in full")
        self.response = self._request.answered(*results)
