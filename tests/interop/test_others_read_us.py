"""Other implementations read what the concentrator and the lab put on the wire."""

import asyncio
from dataclasses import replace
from xml.etree import ElementTree

import pytest
from gurux_dlms import GXByteBuffer, GXDLMSClient, GXDLMSTranslator, GXReplyData
from gurux_dlms.enums import Authentication, InterfaceType, TranslatorOutputType
from gurux_dlms.objects import GXDLMSData, GXDLMSProfileGeneric

from dcu.clock import Clock
from dcu.dlms import apdu, axdr
from dcu.dlms.data import Data, Type, array, boolean, enum, i8, i16, i32, octets, structure, u8, u16, u32, u64
from dcu.dlms.errors import DLMS_VERSION_TOO_LOW, NOT_ALLOWED_NOW
from dcu.dlms.general_blocks import GeneralBlock
from dcu.dlms.initiate import USUAL_CONFORMANCE, Conformance, Terms
from dcu.dlms.notifications import DataNotification, EventNotification
from dcu.dlms.selection import ByRange
from dcu.dlms.services import Block, FirstRequestBlock, Request, RequestBlock, ResponseBlockAck, Service
from dcu.dlms.timestamp import DateTime
from dcu.lab.substation import Plan, Substation
from plc.emulator.line import INSTANT
from tests.support.collection import own_rows
from tests.support.hes import CLOCK, DISCONNECT, DISPLAY, ENERGY, EXTENDED_LIST, NAME, PROFILE, RECONNECT, item
from tests.support.processes import BIN, run


def gurux(raw):
    return ElementTree.fromstring(GXDLMSTranslator(TranslatorOutputType.SIMPLE_XML).pduToXml(bytearray(raw)))


def values(tree, tag):
    return [element.get("Value") for element in tree.iter(tag)]


async def test_gurux_decodes_all_that_crosses_the_line(site):
    await site.start(meters=1)
    hes = await site.direct()
    [meter] = site.lab.households
    start, end = (octets(DateTime.at(site.clock.now() - hours * 3600).encode()) for hours in (40, 0))
    await hes.get(2, PROFILE, select=ByRange(start, end).to_selection())
    await hes.set(2, DISPLAY, octets("short"), CLOCK, end)
    await hes.set(2, DISPLAY, octets(bytes(1000)))
    await hes.action(2, DISCONNECT)
    forms = set()

    for raw in site.sent_to(meter) + site.sent_by(meter):
        message, tree = apdu.decode(raw), gurux(raw)
        forms.add(tree[0].tag if raw[0] >= 0xC0 else tree.tag)
        request = message.request if isinstance(message, FirstRequestBlock) else message
        if isinstance(request, Request):
            assert values(tree, "ClassId") == [f"{one.class_id:04X}" for one in request.items]
            assert values(tree, "InstanceId") == [bytes(one.obis).hex().upper() for one in request.items]
            assert values(tree, "AttributeId") + values(tree, "MethodId") == [f"{i.index:02X}" for i in request.items]
            if request.items[0].selection:
                assert values(tree, "OctetString")[1:] == [bound.value.hex().upper() for bound in (start, end)]
        if block := getattr(message, "block", None):
            assert (values(tree, "BlockNumber"), values(tree, "RawData")) == (
                [f"{block.number:08X}"],
                [block.data.hex().upper()],
            )
        if getattr(message, "secret", None):
            assert (values(tree, "MechanismName"), values(tree, "ProposedMaxPduSize")) == (["Low"], ["01F4"])
            assert bytes.fromhex(*values(tree, "CallingAuthentication")) == b"30000001"

    assert forms == {
        *("AssociationRequest", "AssociationResponse", "ReleaseRequest", "ReleaseResponse"),
        *("GetRequestNormal", "GetRequestWithList", "GetRequestForNextDataBlock"),
        *("GetResponseNormal", "GetResponseWithList", "GetResponsewithDataBlock"),
        *("SetRequestWithList", "SetRequestFirstDataBlock", "SetRequestWithDataBlock"),
        *("SetResponseWithList", "SetResponseDataBlock", "SetResponseWithLastDataBlock"),
        *("ActionRequestNormal", "ActionResponseNormal"),
    }


async def test_gurux_decodes_the_meter_list(site):
    hes = await site.start()
    tree = gurux((await hes.get(0, EXTENDED_LIST)).payload)
    entries = tree.findall(".//Array/Structure")
    assert {bytes.fromhex(entry[4].get("Value")).decode() for entry in entries} == set(site.lab.meters)
    assert {len(entry) for entry in entries} == {18}


def test_gurux_decodes_values():
    fields = {
        ("Int8", "FB"): i8(-5),
        ("Int16", "FFE2"): i16(-30),
        ("Int32", "FFFFFFFE"): i32(-2),
        ("UInt8", "07"): u8(7),
        ("UInt16", "0100"): u16(256),
        ("UInt32", "00BC614E"): u32(12345678),
        ("UInt64", "0000000100000000"): u64(2**32),
        ("Enum", "1E"): enum(30),
        ("Boolean", "True"): boolean(True),
        ("BitString", "1011001001"): Data(Type.BITS, "1011001001"),
        ("OctetString", "41" * 300): octets(b"A" * 300),
        ("Array", None): array([u8(1)] * 200),
    }
    write = Request(Service.SET, 0xC1, (item(DISPLAY, structure(*fields.values())),))
    assert [(field.tag, field.get("Value")) for field in gurux(apdu.encode(write)).find(".//Structure")] == list(fields)


@pytest.mark.parametrize(
    ("message", "tag", "value"),
    [
        (NOT_ALLOWED_NOW, "ServiceError", "OperationNotPossible"),
        (DLMS_VERSION_TOO_LOW, "Initiate", "DlmsVersionTooLow"),
        (DataNotification(7, DateTime.at(0).encode(), axdr.encode(u8(9))), "UInt8", "09"),
        (EventNotification(None, item(NAME, u8(9))), "InstanceId", "00002A0000FF"),
        (GeneralBlock(True, False, 4, 2, 3, b"AB"), "BlockControl", "84"),
        (GeneralBlock(False, True, 1, 2, 3, b"AB"), "BlockNumberAck", "0003"),
    ],
)
def test_gurux_decodes_the_other_apdus(message, tag, value):
    assert values(gurux(apdu.encode(message)), tag) == [value]


BLOCK = Block(False, 1, b"\x09\x05A")
TWO_METHODS = Request(Service.ACTION, 0xC1, (item(DISCONNECT, i8(0)), item(RECONNECT, i8(0))), with_list=True)
BEYOND_GURUX = {
    "ActionRequestWithList": TWO_METHODS,
    "ActionRequestWithFirstPblock": FirstRequestBlock(Request(Service.ACTION, 0xC1, (item(DISCONNECT),)), BLOCK),
    "ActionRequestWithListAndFirstPblock": FirstRequestBlock(TWO_METHODS, BLOCK),
    "ActionRequestWithPblock": RequestBlock(Service.ACTION, 0xC1, BLOCK),
    "ActionRequestNextPblock": ResponseBlockAck(Service.ACTION, 0xC1, 1),
    "SetRequestWithListAndFirstDatablock": FirstRequestBlock(
        Request(Service.SET, 0xC1, (item(NAME), item(ENERGY)), True), BLOCK
    ),
}


@pytest.mark.parametrize("form", BEYOND_GURUX)
def test_pydlms_decodes_the_forms_that_the_gurux_translator_lacks(form):
    message = BEYOND_GURUX[form]
    [tree] = ElementTree.fromstring(run("decode", "--xml", apdu.encode(message).hex(), program=BIN / "pydlms").stdout)[
        0
    ]
    items = getattr(getattr(message, "request", message), "items", ())
    assert tree.tag == form
    assert [name.get("value") for name in tree.iter("instance-id")] == [".".join(map(str, one.obis)) for one in items]
    assert [data.get("value") for data in tree.iter("raw-data")] == ["090541"] * hasattr(message, "block")


@pytest.mark.real_time
@pytest.mark.parametrize("general_blocks", [False, True])
async def test_the_pydlms_client_reads_a_lab_meters_profile(tmp_path, general_blocks):
    clock = Clock()
    lab = Substation(tmp_path, Plan(0, int(clock.now()) - 10 * 86400), INSTANT, clock)
    meter, replies = lab.balancing, []
    conformance = USUAL_CONFORMANCE | Conformance.GENERAL_BLOCK_TRANSFER * general_blocks
    meter.policies[1] = replace(meter.policies[1], offer=Terms(Conformance(conformance), 256))
    receive = meter.receive
    meter.receive = lambda datagram: replies.append(receive(datagram)) or replies[-1]
    await lab.balancing_port.open()
    options = (
        f"--client 1 --auth lls --password 30000000 --obis 1.0.99.1.0.255 --gbt-window 3 --conformance {conformance:#x}"
    )

    url = f"tcp://127.0.0.1:{lab.balancing_port.number}"
    result = await asyncio.to_thread(run, "profile", url, *options.split(), program=BIN / "pydlms")
    await lab.balancing_port.close()

    assert result.returncode == 0, result.stderr
    assert len(result.stdout.splitlines()) in (240, 241)
    assert max(map(len, replies)) == (3 if general_blocks else 1)


@pytest.mark.real_time
async def test_gurux_reads_a_lab_meter_over_hdlc(tmp_path):
    lab = Substation(tmp_path, Plan(0, int(Clock().now()) - 86400, on_bus=2), INSTANT, Clock())
    meter, port = lab.on_bus[1], await lab.bus.serve_tcp()
    address = GXDLMSClient.getServerAddress(1, 18)
    client = GXDLMSClient(True, 1, address, Authentication.LOW, meter.name[-8:], InterfaceType.HDLC)
    reader, writer = await asyncio.open_connection("127.0.0.1", port)

    async def exchange(*frames):
        async def round_trip(frame):
            writer.write(bytes(frame))
            received = GXByteBuffer(await reader.read(4096))
            while not client.getData(received, reply):
                received.set(await reader.read(4096))

        reply = GXReplyData()
        for frame in frames:
            await round_trip(frame)
            while reply.isMoreData():
                await round_trip(client.receiverReady(reply))
        return reply

    try:
        client.parseUAResponse((await exchange(client.snrmRequest())).data)
        client.parseAareResponse((await exchange(*client.aarqRequest())).data)
        name = (await exchange(*client.read(GXDLMSData("0.0.42.0.0.255"), 2))).value
        rows = (await exchange(*client.read(GXDLMSProfileGeneric("1.0.99.1.0.255"), 2))).value
        await exchange(client.disconnectRequest())
    finally:
        writer.close()
        await lab.stop()
    assert bytes(name).decode() == meter.name
    assert [row[2] for row in rows] == [row[2] for row in own_rows(meter.instrument.profiles[0])][: len(rows)]
    assert len(rows) >= 24
