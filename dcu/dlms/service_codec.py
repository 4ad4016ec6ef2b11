"""The wire form of the Get, Set and Action APDUs."""

import struct
from collections.abc import Callable, Sequence
from dataclasses import replace
from enum import Enum, auto
from typing import TypeVar

from dcu.dlms import axdr
from dcu.dlms.cursor import Cursor, DecodeError, counted, encode_length
from dcu.dlms.obis import Obis
from dcu.dlms.services import (
    MAX_ITEMS,
    Block,
    Code,
    FirstRequestBlock,
    Item,
    LastSetBlockAck,
    Request,
    RequestBlock,
    RequestBlockAck,
    Response,
    ResponseBlock,
    ResponseBlockAck,
    Result,
    Selection,
    Service,
    ServiceApdu,
)

T = TypeVar("T")

_DESCRIPTOR = struct.Struct(">H6sb")
_ABSENT, _PRESENT = b"\x00", b"\x01"
_NULL_DATA = b"\x00"


class _Form(Enum):
    REQUEST = auto()
    FIRST_REQUEST_BLOCK = auto()
    REQUEST_BLOCK = auto()
    REQUEST_BLOCK_ACK = auto()
    LAST_SET_BLOCK_ACK = auto()
    RESPONSE = auto()
    RESPONSE_BLOCK = auto()
    RESPONSE_BLOCK_ACK = auto()


# The first two bytes of each APDU, and its service, its form and whether it carries a list.
_HEADS = {
    b"\xc0\x01": (Service.GET, _Form.REQUEST, False),
    b"\xc0\x02": (Service.GET, _Form.RESPONSE_BLOCK_ACK, False),
    b"\xc0\x03": (Service.GET, _Form.REQUEST, True),
    b"\xc4\x01": (Service.GET, _Form.RESPONSE, False),
    b"\xc4\x02": (Service.GET, _Form.RESPONSE_BLOCK, False),
    b"\xc4\x03": (Service.GET, _Form.RESPONSE, True),
    b"\xc1\x01": (Service.SET, _Form.REQUEST, False),
    b"\xc1\x02": (Service.SET, _Form.FIRST_REQUEST_BLOCK, False),
    b"\xc1\x03": (Service.SET, _Form.REQUEST_BLOCK, False),
    b"\xc1\x04": (Service.SET, _Form.REQUEST, True),
    b"\xc1\x05": (Service.SET, _Form.FIRST_REQUEST_BLOCK, True),
    b"\xc5\x01": (Service.SET, _Form.RESPONSE, False),
    b"\xc5\x02": (Service.SET, _Form.REQUEST_BLOCK_ACK, False),
    b"\xc5\x03": (Service.SET, _Form.LAST_SET_BLOCK_ACK, False),
    b"\xc5\x04": (Service.SET, _Form.LAST_SET_BLOCK_ACK, True),
    b"\xc5\x05": (Service.SET, _Form.RESPONSE, True),
    b"\xc3\x01": (Service.ACTION, _Form.REQUEST, False),
    b"\xc3\x02": (Service.ACTION, _Form.RESPONSE_BLOCK_ACK, False),
    b"\xc3\x03": (Service.ACTION, _Form.REQUEST, True),
    b"\xc3\x04": (Service.ACTION, _Form.FIRST_REQUEST_BLOCK, False),
    b"\xc3\x05": (Service.ACTION, _Form.FIRST_REQUEST_BLOCK, True),
    b"\xc3\x06": (Service.ACTION, _Form.REQUEST_BLOCK, False),
    b"\xc7\x01": (Service.ACTION, _Form.RESPONSE, False),
    b"\xc7\x02": (Service.ACTION, _Form.RESPONSE_BLOCK, False),
    b"\xc7\x03": (Service.ACTION, _Form.RESPONSE, True),
    b"\xc7\x04": (Service.ACTION, _Form.REQUEST_BLOCK_ACK, False),
}
_HEAD_OF = {meaning: head for head, meaning in _HEADS.items()}
TAGS = frozenset(head[0] for head in _HEADS)
RESPONSE_TAGS = {Service.GET: 0xC4, Service.SET: 0xC5, Service.ACTION: 0xC7}


def encode(apdu: ServiceApdu) -> bytes:
    match apdu:
        case Request(service, invoke, items, with_list):
            values = b"" if service is Service.GET else encode_values(apdu)
            if service is Service.ACTION and not with_list:
                values = _ABSENT if items[0].data is None else _PRESENT + values
            return _head(service, _Form.REQUEST, invoke, with_list) + _encode_items(apdu) + values
        case Response(service, invoke, _, with_list):
            return _head(service, _Form.RESPONSE, invoke, with_list) + _encode_results(apdu)
        case FirstRequestBlock(request, block):
            head = _head(request.service, _Form.FIRST_REQUEST_BLOCK, request.invoke, request.with_list)
            return head + _encode_items(request) + _encode_block(block)
        case RequestBlock(service, invoke, block):
            return _head(service, _Form.REQUEST_BLOCK, invoke) + _encode_block(block)
        case RequestBlockAck(service, invoke, number):
            return _head(service, _Form.REQUEST_BLOCK_ACK, invoke) + number.to_bytes(4)
        case LastSetBlockAck(response, number):
            head = _head(Service.SET, _Form.LAST_SET_BLOCK_ACK, response.invoke, response.with_list)
            return head + _encode_results(response) + number.to_bytes(4)
        case ResponseBlock(service, invoke, block, code):
            head = _head(service, _Form.RESPONSE_BLOCK, invoke)
            if service is Service.ACTION:
                return head + _encode_block(block)
            choice = _ABSENT + counted(block.data) if code is None else _PRESENT + bytes([code])
            return head + bytes([block.last]) + block.number.to_bytes(4) + choice
        case ResponseBlockAck(service, invoke, number):
            return _head(service, _Form.RESPONSE_BLOCK_ACK, invoke) + number.to_bytes(4)


def read(cursor: Cursor) -> ServiceApdu:
    head = cursor.take(2)
    if head not in _HEADS:
        raise DecodeError(f"unknown kind of APDU {head.hex()}")
    service, form, with_list = _HEADS[head]
    invoke = cursor.uint()
    match form:
        case _Form.REQUEST:
            request = Request(service, invoke, _read_items(cursor, service, with_list), with_list)
            if service is Service.GET or (service is Service.ACTION and not with_list and not cursor.flag()):
                return request
            return _read_values(cursor, request)
        case _Form.RESPONSE:
            return Response(service, invoke, _read_results(cursor, service, with_list), with_list)
        case _Form.FIRST_REQUEST_BLOCK:
            request = Request(service, invoke, _read_items(cursor, service, with_list), with_list)
            return FirstRequestBlock(request, _read_block(cursor))
        case _Form.REQUEST_BLOCK:
            return RequestBlock(service, invoke, _read_block(cursor))
        case _Form.REQUEST_BLOCK_ACK:
            return RequestBlockAck(service, invoke, cursor.uint(4))
        case _Form.LAST_SET_BLOCK_ACK:
            response = Response(service, invoke, _read_results(cursor, service, with_list), with_list)
            return LastSetBlockAck(response, cursor.uint(4))
        case _Form.RESPONSE_BLOCK:
            last, number = cursor.flag(), cursor.uint(4)
            if service is Service.GET and cursor.flag():
                return ResponseBlock(service, invoke, Block(last, number, b""), cursor.uint())
            return ResponseBlock(service, invoke, Block(last, number, cursor.counted()))
        case _Form.RESPONSE_BLOCK_ACK:
            return ResponseBlockAck(service, invoke, cursor.uint(4))


def encode_values(request: Request) -> bytes:
    """What the blocks of a long Set or Action carry."""
    return _sequence([item.data or _NULL_DATA for item in request.items], request.with_list)


def decode_values(request: Request, raw: bytes) -> Request:
    cursor = Cursor(raw)
    request = _read_values(cursor, request)
    cursor.finish()
    return request


def encode_long_results(response: Response) -> bytes:
    """What the blocks of a long response carry. For a single item that is the bare value."""
    return _encode_results(response) if response.with_list else response.results[0].data or _NULL_DATA


def decode_long_results(request: Request, raw: bytes) -> Response:
    cursor = Cursor(raw)
    # Some servers put an Action's result code before the value. No long value begins with a zero byte.
    if request.with_list or (request.service is Service.ACTION and len(raw) > 1 and raw[0] == Code.SUCCESS):
        results = _read_results(cursor, request.service, request.with_list)
    else:
        results = (Result(data=axdr.take(cursor)),)
    cursor.finish()
    return request.answered(*results)


def _head(service: Service, form: _Form, invoke: int, with_list: bool = False) -> bytes:
    return _HEAD_OF[service, form, with_list] + bytes([invoke])


def _sequence(parts: Sequence[bytes], with_list: bool) -> bytes:
    return (encode_length(len(parts)) if with_list else b"") + b"".join(parts)


def _read_sequence(cursor: Cursor, with_list: bool, read_one: Callable[[], T]) -> tuple[T, ...]:
    count = cursor.length() if with_list else 1
    if not 1 <= count <= MAX_ITEMS:
        raise DecodeError(f"a list has 1 to {MAX_ITEMS} items, not {count}")
    return tuple(read_one() for _ in range(count))


def encode_descriptor(item: Item) -> bytes:
    return _DESCRIPTOR.pack(item.class_id, bytes(item.obis), item.index)


def read_descriptor(cursor: Cursor) -> Item:
    class_id, name, index = _DESCRIPTOR.unpack(cursor.take(_DESCRIPTOR.size))
    return Item(class_id, Obis(*name), index)


def _encode_items(request: Request) -> bytes:
    def one(item: Item) -> bytes:
        if request.service is Service.ACTION:
            return encode_descriptor(item)
        if item.selection is None:
            return encode_descriptor(item) + _ABSENT
        return encode_descriptor(item) + _PRESENT + bytes([item.selection.selector]) + item.selection.parameters

    return _sequence([one(item) for item in request.items], request.with_list)


def _read_items(cursor: Cursor, service: Service, with_list: bool) -> tuple[Item, ...]:
    def one() -> Item:
        item = read_descriptor(cursor)
        if service is not Service.ACTION and cursor.flag():
            return Item(item.class_id, item.obis, item.index, Selection(cursor.uint(), axdr.take(cursor)))
        return item

    return _read_sequence(cursor, with_list, one)


def _read_values(cursor: Cursor, request: Request) -> Request:
    values = _read_sequence(cursor, request.with_list, lambda: axdr.take(cursor))
    if len(values) != len(request.items):
        raise DecodeError(f"{len(request.items)} items come with {len(values)} values")
    items = zip(request.items, values, strict=True)
    return replace(request, items=tuple(replace(item, data=value) for item, value in items))


def _encode_results(response: Response) -> bytes:
    def one(result: Result) -> bytes:
        if response.service is Service.SET:
            return bytes([result.code])
        if response.service is Service.GET:
            return _data_or_code(result.data, result.code)
        if result.data is None and result.return_code is None:
            return bytes([result.code]) + _ABSENT
        return bytes([result.code]) + _PRESENT + _data_or_code(result.data, result.return_code or 0)

    return _sequence([one(result) for result in response.results], response.with_list)


def _data_or_code(data: bytes | None, code: int) -> bytes:
    return _PRESENT + bytes([code]) if data is None else _ABSENT + data


def _read_results(cursor: Cursor, service: Service, with_list: bool) -> tuple[Result, ...]:
    def data_or_code() -> Result:
        choice = cursor.uint()
        if choice > 1:
            raise DecodeError("a result is neither data nor a code")
        return Result(cursor.uint()) if choice else Result(data=axdr.take(cursor))

    def one() -> Result:
        if service is Service.GET:
            return data_or_code()
        code = cursor.uint()
        # Some meters end a single Action response without the flag that says "no return data".
        if service is Service.SET or not (with_list or cursor.remaining) or not cursor.flag():
            return Result(code)
        returned = data_or_code()
        return Result(code, returned.data, returned.code if returned.data is None else None)

    return _read_sequence(cursor, with_list, one)


def _encode_block(block: Block) -> bytes:
    return bytes([block.last]) + block.number.to_bytes(4) + counted(block.data)


def _read_block(cursor: Cursor) -> Block:
    return Block(cursor.flag(), cursor.uint(4), cursor.counted())
