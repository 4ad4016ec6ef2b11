"""The acceptance scenarios in which requests go to meters."""

import asyncio

from dcu.dlms import axdr
from dcu.dlms.data import INTEGERS, NULL, array, boolean, octets, structure, u8, u16, u32
from dcu.dlms.selection import ByRange
from dcu.dlms.services import Service
from dcu.dlms.timestamp import DateTime
from dcu.lab.supply import RelayState
from plc.emulator.line import Kind
from tests.support.hes import (
    CACHE,
    CLOCK,
    DISCONNECT,
    DISPLAY,
    ENERGY,
    METER_LIST,
    PROFILE,
    TIMEOUT,
    encoded,
    item,
    plain,
)
from tests.support.virtual_time import elapsed_since, monotonic


def stamp(unix):
    return octets(DateTime.at(unix).encode())


async def with_l1_away(site):
    hes = await site.start()
    l1 = site.lab.households[0]
    await site.switch_off(l1)
    assert (await hes.set(0, CACHE, boolean(False))).codes == [0]
    entry = (await hes.meters())[l1.name]
    assert not entry.present
    return hes, l1, entry.device_id


async def test_dcsap10_closing_a_session_drops_its_commands(site):
    hes, l1, device_id = await with_l1_away(site)

    command = hes.action(device_id, DISCONNECT)
    await asyncio.sleep(60)
    assert not command.done()
    await hes.close()

    await site.lab.set_power(l1, True)
    await site.settle()
    assert l1.instrument.relay.state is RelayState.CONNECTED
    assert not any(request.startswith(b"\xc3") for request in site.sent_to(l1))


async def test_dcsap11_remote_change_of_the_relay_state(site):
    hes = await site.start()
    l1 = site.lab.households[0]
    device_id = await hes.id_of(l1)

    began = monotonic()
    reply = await hes.send(device_id, bytes.fromhex("C301C1 0046 000060030AFF 01 01 0F00"))

    assert reply.payload == bytes.fromhex("C701C1 00 00")
    assert l1.instrument.relay.state is RelayState.DISCONNECTED
    assert elapsed_since(began) <= 60


async def test_dcsap12_a_command_waits_for_its_meter(site):
    hes, l1, device_id = await with_l1_away(site)

    command = hes.action(device_id, DISCONNECT)
    await asyncio.sleep(300)
    assert not command.done()

    await site.lab.set_power(l1, True)
    assert (await command).codes == [0]
    assert l1.instrument.relay.state is RelayState.DISCONNECTED


async def test_dcsap13_requests_to_different_devices_are_asynchronous(site):
    hes = await site.start()
    l1, l2 = site.lab.households
    await site.switch_off(l2)
    listed = await hes.meters()
    id1, id2, unknown = listed[l1.name].device_id, listed[l2.name].device_id, 4711
    assert (await hes.set(0, CACHE, boolean(False))).codes == [0]
    t0 = site.clock.now()
    last_12_hours = ByRange(stamp(t0 - 12 * 3600), stamp(t0)).to_selection()
    hes.received.clear()

    asked = [hes.get(device_id, PROFILE, select=last_12_hours) for device_id in (unknown, id2, id1)]
    from_lx, from_l2, from_l1, from_dcu = await asyncio.gather(*asked, hes.get(0, METER_LIST))

    times = [DateTime.decode(row[0]).unix() for row in plain(from_l1.value)]
    assert times == [t0 // 3600 * 3600 - 3600 * hours for hours in reversed(range(12))]
    assert from_l2.size == -5
    assert from_lx.size == -1
    assert len(from_dcu.value.value) == 3
    assert [reply.device_id for reply in hes.received] == [unknown, 0, id1, id2]


async def test_dcsap14_transmission_of_dlms_commands(site):
    hes = await site.start()
    request = encoded(Service.GET, item(ENERGY))

    for meter in site.lab.households:
        seen = [packet.kind for packet in site.sniffed if packet.mac == meter.mac]
        assert seen[:3] == [Kind.BEACON, Kind.REGISTER, Kind.CONNECT if site.plc == "prime" else Kind.DATA]

        reply = await hes.send(await hes.id_of(meter), request)

        assert reply.value.type in INTEGERS
        # The invoke byte is the concentrator's own on the line, and the head-end's in the session.
        on_line, answer = site.sent_to(meter)[-1], site.sent_by(meter)[-1]
        assert (on_line[:2], on_line[3:]) == (request[:2], request[3:])
        assert answer[:2] + request[2:3] + answer[3:] == reply.payload


async def test_dcsap15_unknown_device(site):
    hes = await site.start()
    unknown = max(entry.device_id for entry in (await hes.meters()).values()) + 1

    assert (await hes.get(unknown, CLOCK))[2:] == (-1, b"")


async def test_dcsap16_response_timeout(site):
    hes = await site.start()
    l1 = site.lab.households[0]
    timeout = await hes.read(0, TIMEOUT)
    entry = (await hes.meters())[l1.name]
    assert entry.present

    await site.lab.set_power(l1, False)
    began = monotonic()
    reply = await hes.get(entry.device_id, CLOCK)

    assert reply.size == -5
    assert timeout <= round(elapsed_since(began)) <= timeout + 60


async def test_dcsap17_forwarding_dlms_errors(site):
    hes = await site.start()
    device_id = await hes.id_of(site.lab.households[0])

    assert (await hes.get(device_id, "99/0-0:1.0.0*255/2")).payload == bytes.fromhex("C40141 01 09")
    energy = (await hes.get(device_id, ENERGY)).value
    assert energy.type in INTEGERS
    zero = energy._replace(value=0)
    assert (await hes.set(device_id, "55/1-0:1.8.0*255/2", zero)).payload == bytes.fromhex("C50141 09")
    assert (await hes.set(device_id, ENERGY, zero)).payload == bytes.fromhex("C50141 03")


async def test_dcsap34_changing_the_tariff_calendar(site):
    def day(day_id, *switches):
        actions = (structure(octets(bytes([hour, 0, 0, 0])), octets(b"\xff" * 6), u16(zone)) for hour, zone in switches)
        return structure(u8(day_id), array(actions))

    calendar = "20/0-0:13.0.0*255"
    name = axdr.decode(bytes.fromhex("090447313257"))
    seasons = axdr.decode(bytes.fromhex("01010203090101090CFFFF0101FF00000000800000090101"))
    # The scenario's week has a day too many, and its day profile is damaged.
    weeks = axdr.decode(bytes.fromhex("010102080901011101110111011101110111021102"))
    days = array([day(1, (0, 2), (6, 1), (13, 2), (15, 1), (22, 2)), day(2, (0, 2))])
    holidays = "0101 0106 0414 0415 0501 0503 0608 0613 080F 0B01 0B0B 0C19 0C1A".split()  # noqa: SIM905
    special_days = array(
        structure(u16(index), octets(bytes.fromhex(f"07DE{date}FF")), u8(2)) for index, date in enumerate(holidays, 1)
    )
    site.clock.offset += 3600  # 13:07 in the meter's zone, where the old and the new plan differ
    hes = await site.start(meters=3)

    for l1 in site.lab.households:  # one of each make: with lists, with a small PDU, and without lists
        device_id = await hes.id_of(l1)
        assert l1.instrument.tariff == 1

        values = name, seasons, weeks, days, stamp(site.clock.now() - 86400)
        writes = [part for index, value in enumerate(values, 6) for part in (f"{calendar}/{index}", value)]
        assert (await hes.set(device_id, *writes)).codes == [0] * 5
        assert (await hes.set(device_id, "11/0-0:11.0.4*255/2", special_days)).codes == [0]
        assert (await hes.action(device_id, f"{calendar}/1", NULL)).codes == [0]

        active = await hes.get(device_id, *(f"{calendar}/{index}" for index in range(2, 6)))
        assert active.values == [name, seasons, weeks, days]
        assert (await hes.get(device_id, "11/0-0:11.0.0*255/2")).value == special_days
        assert l1.instrument.tariff == 2


async def test_dcsap99_communication_with_the_isd_module(site):
    hes = await site.start()
    l1 = site.lab.households[0]
    assert (await hes.set(0, TIMEOUT, u32(60))).codes == [0]
    message = b"Planned outage on Friday, 08:00 to 10:00"

    assert (await hes.set(await hes.id_of(l1), DISPLAY, octets(message))).codes == [0]

    assert sum(message in request for request in site.sent_to(l1)) == 1
    assert l1.model.display == [message]
