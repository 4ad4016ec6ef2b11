"""Values and APDUs of every kind, from our own encoders."""

from dataclasses import replace

from dcu.dlms import apdu, axdr, errors
from dcu.dlms.acse import AssociationRequest, AssociationResponse, ReleaseRequest, ReleaseResponse
from dcu.dlms.cosem import CLOCK_TIME, DEVICE_NAME
from dcu.dlms.data import NULL, Data, Type, array, boolean, enum, i16, octets, structure, u8, u32
from dcu.dlms.general_blocks import GeneralBlock
from dcu.dlms.initiate import USUAL_CONFORMANCE, InitiateRequest, InitiateResponse
from dcu.dlms.notifications import DataNotification, DataNotificationConfirm, EventNotification
from dcu.dlms.selection import CLOCK_COLUMN, ByEntry, ByRange
from dcu.dlms.services import (
    Block,
    FirstRequestBlock,
    LastSetBlockAck,
    Request,
    RequestBlock,
    RequestBlockAck,
    ResponseBlock,
    ResponseBlockAck,
    Result,
    Service,
)
from dcu.dlms.timestamp import DateTime
from tests.support.virtual_time import START

TIME = DateTime.at(START).encode()
DAY_BEFORE = DateTime.at(START - 86400).encode()
SELECTIONS = [
    ByRange(octets(DAY_BEFORE), octets(TIME), (CLOCK_COLUMN,)).to_selection(),
    ByEntry(1, 9, 1, 2).to_selection(),
]
_ROW = structure(octets(TIME), u8(8), u32(70_000), enum(3))
VALUES = [
    array([_ROW] * 12),
    array([_ROW, *[structure(NULL, u8(0), Data(Type.F32, 1.5), boolean(True))] * 10, _ROW]),
    Data(Type.COMPACT_ARRAY, (structure(i16(-1), array([octets("ab")] * 2)),) * 3),
    structure(Data(Type.BITS, "101"), Data(Type.UTF8, "żółw"), Data(Type.STRING, "a"), Data(Type.DATE_TIME, TIME)),
]
_VALUE = axdr.encode(_ROW)


def _requests(service):
    item = replace(DEVICE_NAME, data=None if service is Service.GET else _VALUE)
    other = replace(item, obis=CLOCK_TIME.obis, selection=None if service is Service.ACTION else SELECTIONS[1])
    return Request(service, 0xC1, (item,)), Request(service, 0xC1, (item, other), with_list=True)


REQUESTS = [request for service in Service for request in _requests(service)]


def _around(request):
    service, invoke = request.service, request.invoke
    response = request.answered(*[Result(data=_VALUE)] * len(request.items))
    yield from (request, response, request.failed(3))
    if service is not Service.GET:
        yield FirstRequestBlock(request, Block(False, 1, _VALUE[:5]))
        yield RequestBlock(service, invoke, Block(True, 2, _VALUE[5:]))
        yield RequestBlockAck(service, invoke, 1)
    if service is Service.SET:
        yield LastSetBlockAck(response, 2)
    else:
        yield ResponseBlock(service, invoke, Block(False, 1, _VALUE[:5]))
        yield ResponseBlock(service, invoke, Block(True, 2, _VALUE[5:]))
        yield ResponseBlockAck(service, invoke, 1)


def services():
    """Requests, each followed by what may come after it."""
    return [[apdu.encode(message) for message in _around(request)] for request in REQUESTS]


def others():
    initiate = InitiateRequest(USUAL_CONFORMANCE, 500, dedicated_key=bytes(16)).encode()
    granted = InitiateResponse(USUAL_CONFORMANCE, 500).encode()
    messages = [
        AssociationRequest(initiate, 1, 1, b"password", b"12345678"),
        AssociationResponse(0, 14, granted, 3, 5, bytes(16), b"87654321"),
        ReleaseRequest(0, initiate),
        ReleaseResponse(0, granted),
        errors.ExceptionResponse(1, 6, 77),
        errors.PDU_SIZE_TOO_SHORT,
        DataNotification(1, TIME, _VALUE),
        DataNotificationConfirm(1, TIME),
        EventNotification(TIME, replace(CLOCK_TIME, data=_VALUE)),
        GeneralBlock(True, False, 1, 1, 0, _VALUE),
    ]
    return [initiate, granted, *map(apdu.encode, messages)]
