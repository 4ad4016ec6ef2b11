"""ERM Zapad's acceptance tests of the concentrator as a DLMS server: transport, clients and associations."""

import asyncio
from dataclasses import replace

import pytest

from dcu.dlms import apdu, axdr
from dcu.dlms.acse import Diagnostic, Mechanism, ReleaseResponse
from dcu.dlms.ciphering import Ciphered, Protection
from dcu.dlms.data import octets, u16, u32
from dcu.dlms.errors import NOT_ALLOWED_NOW
from dcu.dlms.initiate import Conformance
from dcu.dlms.obis import Obis
from dcu.dlms.selection import ByEntry
from dcu.dlms.services import Code, Request, Service
from dcu.dlms.timestamp import DateTime
from tests.support.dlms_door import (
    COMMUNICATION_LOG,
    COUNTER,
    IDLE_TIMEOUT,
    MANAGEMENT,
    PRE_ESTABLISHED,
    PUBLIC,
    READER,
    SAPS,
    TITLE,
    Mdc,
    Refused,
    Wire,
    associate,
    counter_at,
    restart_door,
    start_door,
)
from tests.support.hes import CLOCK, DISCONNECT, DISPLAY, ENERGY, NAME, PROFILE, RELAY, item
from tests.support.security import SECURITY, events
from tests.support.virtual_time import elapsed_since, monotonic

METER = 1002


@pytest.fixture
def plc():
    return "g3"


async def test_erm05_a_dlms_server_on_a_local_and_a_remote_port(site):
    hes = await start_door(site, meters=1)
    [meter] = site.lab.households

    for port in ("dlms", "dlms_local"):
        mdc = await associate(site, port=port)
        name = await mdc.read(NAME)
        assert name == await hes.read(0, NAME)
        assert await mdc.read(SAPS) == [[1, name], [1001, site.lab.balancing.name.encode()], [METER, meter.serial]]
        assert await mdc.read("41/0-0:25.0.0/2") == site.daemon.dlms.addresses[port].port
        await mdc.release()


async def test_erm07_the_connection_is_closed_in_order_when_the_time_out_expires(site):
    await start_door(site)
    mdc = await associate(site)
    assert await mdc.set(IDLE_TIMEOUT, u16(0)) == Code.TYPE_UNMATCHED
    assert await mdc.set(IDLE_TIMEOUT, u16(240)) == 0
    await site.stop_dead()
    await restart_door(site)

    mdc = await associate(site)
    assert await mdc.read(IDLE_TIMEOUT) == 240
    began = monotonic()
    assert await mdc.wire.reader.read() == b""  # a reset would raise
    assert elapsed_since(began) == pytest.approx(240, abs=1)


async def test_erm11_four_clients(site):
    await start_door(site, meters=1)
    reading = Conformance.GET | Conformance.BLOCK_GET

    public = await associate(site, PUBLIC, METER)
    assert public.terms.conformance == reading
    assert await public.read(NAME) == site.lab.households[0].serial
    heard = len(site.sniffed)
    assert [await public.get(target) for target in (ENERGY, PROFILE, CLOCK)] == [Code.READ_WRITE_DENIED] * 3
    assert len(site.sniffed) == heard

    reader = await associate(site, READER, METER)
    assert reader.terms.conformance == reading | Conformance.SELECTIVE_ACCESS
    assert await reader.read(ENERGY) > 0
    for client in (public, reader):
        for attempt in (client.set(DISPLAY, octets("no")), client.action(DISCONNECT)):
            with pytest.raises(Refused, match="service-not-supported"):
                await attempt
    await reader.release()

    management = await associate(site, MANAGEMENT, METER)
    assert await management.set(DISPLAY, octets("yes")) == 0

    sender = Mdc(await Wire.to(site), PRE_ESTABLISHED, METER, counter=management.counter, general=True)
    now = octets(DateTime.at(site.clock.now()).encode())
    assert await sender.set(CLOCK, now) == 0
    assert await sender.action(DISCONNECT) == Code.READ_WRITE_DENIED
    with pytest.raises(Refused):
        await sender.get(ENERGY)
    sender.wire = await Wire.to(site, "dlms_local")
    with pytest.raises(Refused):
        await sender.set(CLOCK, now)
    with pytest.raises(Refused):
        await Mdc(await Wire.to(site), 3).open()


@pytest.mark.parametrize("client", [READER, MANAGEMENT])
async def test_erm12_hls_gmac_and_aes_gcm_in_both_directions(site, client):
    await start_door(site)
    mdc = await associate(site, client)
    name = await mdc.read(NAME)
    assert not any(name in raw for raw in mdc.wire.received)

    for protection in (Protection.NONE, Protection.AUTHENTICATED, Protection.ENCRYPTED):
        mdc.context.protection = protection
        with pytest.raises(Refused):
            await mdc.read(NAME)

    unproven = Mdc(await Wire.to(site), client, counter=mdc.counter)
    mdc.context.protection = Protection.BOTH
    await mdc.release()
    unproven.counter = mdc.counter
    await unproven.greet()
    with pytest.raises(Refused):
        await unproven.read(NAME)


@pytest.mark.parametrize("client", [READER, MANAGEMENT])
async def test_erm13_weaker_mechanisms_are_refused(site, client):
    await start_door(site)
    mdc = Mdc(await Wire.to(site), client)
    for mdc.context.protection in (Protection.NONE, Protection.BOTH):
        for mechanism in (Mechanism.NONE, Mechanism.LLS, 3, 4):
            with pytest.raises(Refused) as refusal:
                await mdc.greet(mechanism, b"12345678")
            assert refusal.value.args[0].diagnostic in (
                Diagnostic.CONTEXT_NOT_SUPPORTED,
                Diagnostic.MECHANISM_REQUIRED,
                Diagnostic.MECHANISM_NOT_RECOGNISED,
            )
    assert await (await mdc.open()).read(NAME)


async def test_erm14_the_start_of_a_session(site):
    await start_door(site)
    challenges = []
    for _ in range(2):
        counter = await counter_at(site)
        mdc = await Mdc(await Wire.to(site), counter=counter).open()
        request, response = apdu.decode(mdc.wire.sent[0]), apdu.decode(mdc.wire.received[0])
        assert Ciphered.decode(request.user_information).counter == counter + 1
        challenges += [request.secret, response.challenge]
        await mdc.release()
        assert await counter_at(site) == mdc.counter
    assert len(set(challenges)) == 4


async def test_erm15_with_and_without_a_dedicated_key(site):
    await start_door(site)
    for key, tag in ((b"", 0xCC), (bytes(range(16)), 0xD4)):
        mdc = await associate(site, dedicated_key=key)
        assert await mdc.read(NAME)
        assert mdc.wire.received[-1][0] == tag
        await mdc.release()
    for size in (15, 17, 32):
        with pytest.raises(Refused):
            await associate(site, dedicated_key=bytes(size))


async def test_erm19_release_and_idle_associations(site):
    await start_door(site)
    mdc = await associate(site)
    assert isinstance(await mdc.release(), ReleaseResponse)
    with pytest.raises(Refused):
        await mdc.read(NAME)

    mdc = await associate(site)
    public = await Mdc(mdc.wire, PUBLIC).open()
    await asyncio.sleep(179)
    assert await mdc.read(NAME)
    await public.read(NAME)
    for _ in range(2):
        await asyncio.sleep(91)
        await public.read(NAME)
    with pytest.raises(Refused):
        await mdc.read(NAME)
    assert await associate(site)


async def test_erm20_a_second_request_to_associate(site):
    await start_door(site)
    first = await associate(site)
    for wire, client in ((first.wire, MANAGEMENT), (first.wire, READER), (await Wire.to(site), MANAGEMENT)):
        with pytest.raises(Refused) as refusal:
            await Mdc(wire, client, counter=first.counter).open()
        assert refusal.value.args == (NOT_ALLOWED_NOW,)
        assert await first.read(NAME)


@pytest.mark.parametrize(
    ("holder", "newcomer", "displaces"),
    [
        (("dlms", MANAGEMENT), ("dlms_local", MANAGEMENT), True),
        (("dlms", READER), ("dlms_local", MANAGEMENT), True),
        (("dlms", READER), ("dlms_local", READER), True),
        (("dlms", MANAGEMENT), ("dlms_local", READER), False),
        (("dlms_local", READER), ("dlms", MANAGEMENT), True),
        (("dlms_local", READER), ("dlms", READER), False),
        (("dlms_local", MANAGEMENT), ("dlms", MANAGEMENT), False),
    ],
)
async def test_erm21_one_port_holds_the_association(site, holder, newcomer, displaces):
    await start_door(site)
    first = await associate(site, holder[1], port=holder[0])
    impostor = Mdc(await Wire.to(site, newcomer[0]), newcomer[1], counter=first.counter)
    impostor.context.keys = replace(impostor.context.keys, authentication=bytes(16))
    with pytest.raises(Refused):
        await impostor.open()
    assert await first.read(NAME)

    if displaces:
        second = await associate(site, newcomer[1], port=newcomer[0])
        assert await second.read(NAME)
        first.counter = max(first.counter, second.counter)
        with pytest.raises(Refused):
            await first.read(NAME)
    else:
        with pytest.raises(Refused):
            await associate(site, newcomer[1], port=newcomer[0])
        assert await first.read(NAME)


@pytest.mark.parametrize("device", [1, METER])
async def test_erm22_object_lists_with_true_rights(site, device):
    site.build(1, days=1, family="idis")
    await start_door(site)
    lists = {}
    for client in (PUBLIC, READER, MANAGEMENT):
        mdc = await associate(site, client, device)
        lists[client] = await mdc.rights()
        for (class_id, obis), (attributes, _) in lists[client].items():
            for index, mode in attributes.items():
                if device == 1 or (index == 2 and class_id != 7):
                    assert await mdc.get(f"{class_id}/{obis}/{index}") != Code.OBJECT_UNDEFINED
                    if client == MANAGEMENT and mode == 1:
                        assert await mdc.set(f"{class_id}/{obis}/{index}", u32(1)) == Code.READ_WRITE_DENIED
        await mdc.release()

    assert {obis.c for _, obis in lists[PUBLIC]} == {40, 41, 42, 43}
    assert lists[READER].keys() == lists[MANAGEMENT].keys()
    for (class_id, _), (attributes, methods) in [*lists[READER].items(), *lists[PUBLIC].items()]:
        assert set(attributes.values()) == {1}
        assert class_id == 15 or not any(methods.values())
    writable = (41, Obis(0, 0, 25, 0, 0), 6) if device == 1 else (70, Obis(0, 0, 96, 3, 10), 4)
    assert lists[MANAGEMENT][writable[:2]][0][writable[2]] == 3


async def test_erm22_local_access_is_logged(site):
    await start_door(site)
    mdc = await associate(site)
    assert await mdc.codes(COMMUNICATION_LOG) == []
    await associate(site, PUBLIC, port="dlms_local")
    assert await mdc.codes(COMMUNICATION_LOG) == [158]
    assert await mdc.read("1/0-0:97.98.21/2") & 0x40000


async def test_erm26_the_form_of_a_ciphered_apdu(site):
    await start_door(site)
    mdc = await associate(site)
    assert await mdc.read("64/0-0:43.0.0/4") == TITLE
    title = await mdc.read("64/0-0:43.0.0/5")
    assert (title[:3], len(title), title) == (b"DCU", 8, mdc.context.peer_title)
    earlier, raw = mdc.wire.received[-2:]
    clear = bytes.fromhex("c401c100 0908") + title
    assert raw[:3] == bytes([0xCC, 1 + 4 + len(clear) + 12, 0x30])
    assert int.from_bytes(raw[3:7]) == int.from_bytes(earlier[3:7]) + 1
    assert len(raw) == 2 + raw[1]

    await restart_door(site)
    assert (await associate(site)).context.peer_title == title


async def test_erm28_only_the_configured_address_may_associate(site):
    hes = await start_door(site, more='allow = ["127.0.0.2"]')
    stranger = await Wire.to(site)
    assert await stranger.reader.read() == b""
    [event] = [event for event in await events(hes, SECURITY) if event.status < 0]
    assert event.comment == b"refused a DLMS connection from 127.0.0.1: it is not in dlms.allow"
    assert await (await Mdc(await Wire.to(site, source="127.0.0.2")).open()).read(NAME)


async def test_erm58_daylight_saving_time(site):
    site.zone = "Europe/Sofia"
    await start_door(site)
    mdc = await associate(site)
    zone, _, begin, end, deviation, enabled, _ = [await mdc.read(f"8/0-0:1.0.0/{n}") for n in range(3, 10)]
    assert (zone, deviation, enabled) == (-120, 60, True)
    assert (begin.hex(), end.hex()) == ("ffff03fe07030000008000ff", "ffff0afe07040000008000ff")

    for change, before, after in (
        (DateTime(2026, 3, 29, None, 1, 0, deviation=0), (2, 59, -120, 0), (4, 0, -180, 0x80)),
        (DateTime(2026, 10, 25, None, 1, 0, deviation=0), (3, 59, -180, 0x80), (3, 0, -120, 0)),
    ):
        site.clock.offset += change.unix() - 10 - site.clock.now()
        for expected in (before, after):
            shown = DateTime.decode(await mdc.read(CLOCK))
            assert (shown.hour, shown.minute, shown.deviation, shown.status) == expected
            await asyncio.sleep(20)


async def test_erm72_any_service_is_carried_to_a_meter(site):
    [meter] = site.build(1, days=1)
    hes = await start_door(site)
    mdc = await associate(site, device=METER)

    text = bytes(range(250)) * 4
    mdc.terms = mdc.terms._replace(max_pdu=200)
    assert await mdc.set(DISPLAY, octets(text)) == 0
    assert await mdc.read(DISPLAY) == text == await hes.read(2, DISPLAY)
    assert await mdc.action(DISCONNECT) == 0
    assert await mdc.read(RELAY) is False
    assert await mdc.get("3/1-0:99.99.99/2") == Code.OBJECT_UNDEFINED

    listed = await mdc.ask(Request(Service.GET, 0, tuple(map(item, (ENERGY, COUNTER, NAME, RELAY))), with_list=True))
    energy, *rest = (axdr.decode(result.data).value for result in listed.results)
    assert (energy, rest) == (await hes.read(2, ENERGY), [mdc.counter, meter.serial, False])

    rows = await mdc.read(PROFILE)
    assert len(rows) == await mdc.read("7/1-0:99.1.0/7") >= 24
    assert await mdc.read(PROFILE, ByEntry(3, 5, 1, 2).to_selection()) == [row[:2] for row in rows[2:5]]
