"""Another implementation's client, against our secondary and our association."""

import pytest
from gurux_dlms import GXByteBuffer, GXDLMSClient, GXReplyData
from gurux_dlms.enums import Authentication, DataType, InterfaceType
from gurux_dlms.objects import GXDLMSData

from dcu.dlms import axdr
from dcu.dlms.data import octets
from dcu.dlms.gatekeeper import Policy
from dcu.dlms.hdlc.frames import Address, Frame, Kind
from dcu.dlms.hdlc.parameters import Parameters
from dcu.dlms.hdlc.secondary import Received, Secondary
from dcu.dlms.initiate import USUAL_CONFORMANCE, Terms
from dcu.dlms.server import Association
from dcu.dlms.services import Request, Result, Service


class Meter:
    """It has one value, whatever the object."""

    def __init__(self, address, limits):
        self.closed, self.frames, self.value, self.writes = [], [], None, 0
        self._link = Secondary(address, {32}, limits, self.closed.append)
        self._association = Association(Policy(Terms(USUAL_CONFORMANCE, 1024), b"Reader"))

    def answer(self, raw):
        frame = Frame.decode(bytes(raw))
        outcome = self._link.receive(frame)
        if isinstance(outcome, Received):
            outcome = self._link.respond(outcome.client, self._serve(outcome.apdu))
        self.frames += [frame, *outcome]
        return b"".join(answer.encode() for answer in outcome)

    def _serve(self, apdu):
        request = self._association.receive(apdu)
        if not isinstance(request, Request):
            return request
        if request.service is Service.SET:
            self.value = request.items[0].data
            self.writes += 1
        return self._association.respond(request.answered(Result(data=None if request.items[0].data else self.value)))


def exchange(client, meter, frames):
    reply = GXReplyData()
    for frame in frames:
        reply.clear()
        client.getData(GXByteBuffer(meter.answer(frame)), reply)
        while reply.isMoreData():
            client.getData(GXByteBuffer(meter.answer(client.receiverReady(reply))), reply)
        assert (reply.isComplete(), reply.error) == (True, 0)
    return reply


@pytest.mark.parametrize("repeating", [False, True])
@pytest.mark.parametrize("size", [64, 128, 300])
@pytest.mark.parametrize("address", [Address(1), Address(1, 17), Address(1, 0x1234)], ids=str)
def test_gurux_writes_and_reads_a_long_value(address, size, repeating):
    meter, value = Meter(address, Parameters(size, size)), bytes(range(256)) * 3
    server = 1 if address.physical is None else GXDLMSClient.getServerAddress(address.logical, address.physical)
    client = GXDLMSClient(True, 32, server, Authentication.LOW, "Reader", InterfaceType.HDLC)
    client.hdlcSettings.maxInfoTX = client.hdlcSettings.maxInfoRX = 512
    target = GXDLMSData("0.0.96.1.0.255")
    target.value = bytearray(value)
    target.setDataType(2, DataType.OCTET_STRING)

    client.parseUAResponse(exchange(client, meter, [client.snrmRequest()]).data)
    client.parseAareResponse(exchange(client, meter, client.aarqRequest()).data)
    answer = meter.answer
    if repeating:  # the first answer to each frame is lost, so it is sent again
        meter.answer = lambda raw: answer(raw) and answer(raw)
    exchange(client, meter, client.write(target, 2))
    read = exchange(client, meter, client.read(target, 2)).value
    agreed = client.hdlcSettings.maxInfoTX, client.hdlcSettings.maxInfoRX  # it forgets them as it disconnects
    meter.answer = answer
    exchange(client, meter, [client.disconnectRequest()])

    assert (meter.value, bytes(read)) == (axdr.encode(octets(value)), value)
    assert (agreed, meter.writes) == ((size, size), 1)
    assert {frame.source for frame in meter.frames if frame.segmented} == {address, Address(32)}
    assert (meter.frames[0].destination.size, meter.frames[-1].kind, meter.closed) == (address.size, Kind.UA, [32])
