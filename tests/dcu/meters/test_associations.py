"""Associations are opened, reused, reopened and refused out of the head-end's sight."""

import asyncio
from dataclasses import replace

import pytest

from dcu.dlms.data import u8
from dcu.lab.supply import RelayState
from plc.modem import Datagram
from tests.support.hes import (
    CLIENT,
    CLOCK,
    DISCONNECT,
    ENERGY,
    INFORMATION,
    NAME,
)
from tests.support.proxy import FIRMWARE, count_commands, tags
from tests.support.site import rewritten, starts


async def test_an_association_is_reused_and_opened_again_when_it_has_lapsed(site, one):
    hes, meter, device_id = one
    for pause in (0, 100, 200):
        await asyncio.sleep(pause)
        assert await hes.read(device_id, NAME) == meter.serial
    assert tags(site.sent_to(meter)) == ["c0", "c0", "60", "c0"]


@pytest.mark.parametrize("says_so", [True, False])
async def test_an_association_that_the_meter_dropped_is_reopened_for_a_read_and_a_command(site, one, says_so):
    hes, meter, device_id = one
    carried_out = count_commands(meter)
    if not says_so:
        site.disturb(starts("d8"), times=100)

    meter.connection_closed()
    assert await hes.read(device_id, NAME) == meter.serial
    await asyncio.sleep(10)
    meter.connection_closed()
    assert (await hes.action(device_id, DISCONNECT)).codes == [0]

    assert len(carried_out) == tags(site.sent_to(meter)).count("c3") == 1


async def test_a_lost_aare_does_not_leave_the_meter_blocked(site, one):
    hes, meter, device_id = one
    await asyncio.sleep(200)
    site.disturb(starts("61"))

    assert await hes.read(device_id, NAME) == meter.serial
    assert tags(site.sent_by(meter)) == ["61", "d8", "63", "61", "c4"]


async def test_sessions_with_different_clients_share_a_meter(site, one):
    hes, meter, device_id = one
    public, reader = await site.connect(), await site.connect()
    await public.set(0, CLIENT, u8(16))
    await reader.set(0, CLIENT, u8(2))

    replies = await asyncio.gather(*(session.get(device_id, ENERGY) for session in (public, reader, hes)))

    assert [reply.codes for reply in replies] == [[3], [0], [0]]
    assert (await reader.action(device_id, DISCONNECT)).codes == [3]
    assert (await public.action(device_id, DISCONNECT)).payload == bytes.fromhex("D80102")
    assert meter.instrument.relay.state is RelayState.CONNECTED


async def test_a_refused_password_is_tried_once_until_someone_asks(site, caplog):
    [meter] = site.build(1)
    right = meter.policies[1]
    meter.policies[1] = replace(right, password=b"changed!")
    hes = await site.start()
    device_id = await hes.id_of(meter)

    for _ in range(10):
        assert (await hes.get(device_id, CLOCK)).size == -15
        await asyncio.sleep(500)

    assert sum(right.password in request for request in site.sent_to(meter)) == 1
    assert (await hes.extended())[meter.name].association_errors == 0b11
    assert "authentication failure" in caplog.text
    assert "changed!" not in caplog.text

    meter.policies[1] = right
    assert (await hes.action(device_id, f"{INFORMATION}/1")).codes == [0]
    assert await hes.read(device_id, CLOCK)
    await asyncio.sleep(10)
    entry = (await hes.extended())[meter.name]
    assert (entry.association_errors, entry.firmware) == (0, b"V2.14")


async def test_a_meter_that_refuses_for_a_while_is_tried_again(site, one):
    hes, meter, device_id = one
    await asyncio.sleep(200)
    receive, busy = meter.receive, [Datagram(1, 1, bytes.fromhex("D80101"))]
    meter.receive = lambda datagram: busy if datagram.payload[0] == 0x60 else receive(datagram)
    assert (await hes.get(device_id, NAME)).size == -15

    meter.receive = receive
    assert await hes.read(device_id, NAME) == meter.serial


async def test_the_password_rule_can_be_configured(site, caplog):
    [meter] = site.build(1)
    meter.policies[1] = replace(meter.policies[1], password=b"SAG-0001{}")
    hes = await site.start(extra='[meters.passwords]\nenerga = "{name[:3]}-{name[9:]}{{}}"')

    assert await hes.read(await hes.id_of(meter), ENERGY)
    assert "SAG-0001" not in caplog.text


@pytest.mark.parametrize(
    ("setting", "forms"),
    [('assume = ["multiple_references"]', ["c003"]), ('avoid = ["multiple_references"]', ["c001"] * 2)],
)
async def test_a_family_overrides_the_conformance_bits(site, setting, forms):
    [meter] = site.build(1)
    if "assume" in setting:
        site.disturb(starts("61"), rewritten(lambda raw: raw.replace(b"\x7e\x1f", b"\x7c\x1f")), times=9)
    hes = await site.start(extra=site.own_family(services=setting))
    site.sniffed.clear()

    assert (await hes.get(2, NAME, FIRMWARE)).codes == [0, 0]
    assert [request[:2].hex() for request in site.sent_to(meter)] == forms


@pytest.mark.parametrize(("setting", "releases"), [("", True), ("release = false", False)])
async def test_a_meter_without_a_release_service(site, setting, releases):
    [meter] = site.build(1)
    receive = meter.receive

    def takes_a_new_association_instead(datagram):
        if datagram.payload[0] == 0x60:
            meter.connection_closed()
        return [] if datagram.payload[0] == 0x62 else receive(datagram)

    meter.receive = takes_a_new_association_instead
    hes = await site.start(extra=site.own_family(services=setting))

    assert await hes.read(2, ENERGY)
    assert ("62" in tags(site.sent_to(meter))) == releases
