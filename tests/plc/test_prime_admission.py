import asyncio
import logging
from dataclasses import dataclass, field

import pytest

from plc.emulator.line import Kind
from plc.emulator.prime_firmware import REBUILT_NODES, STOCK_NODES, Firmware
from plc.modem import Datagram, NotSent
from plc.prime import messages as m
from plc.prime.options import PrimeOptions
from tests.plc.conftest import damage, only_reads, requests_to
from tests.support.virtual_time import until

SECURE = PrimeOptions(security_profile=2)


@dataclass
class Lists:
    allowed: set | None = None
    denied: set = field(default_factory=set)
    keys: dict = field(default_factory=dict)

    def admits(self, mac):
        return mac not in self.denied and (self.allowed is None or mac in self.allowed)

    def allow_list(self):
        return None if self.allowed is None else self.allowed - self.denied

    def key(self, mac):
        return self.keys.get(mac)

    def keyed(self):
        return self.keys.keys()


def macs(stations):
    return {station.mac for station in stations}


def give_keys(stations):
    for station in stations:
        station.key = b"SECRET" + station.mac + b"\x7e\x7d\0\1"
    return {station.mac: station.key for station in stations}


def is_settled(emulator, seen, stations):
    return seen.agrees_with(emulator) and seen.nodes.keys() == emulator.network.members.keys() == macs(stations)


def watch_joins(seen, check):
    joined = seen.node_joined

    def checking(node):
        verdicts.append(check(node.mac))
        joined(node)

    verdicts, seen.node_joined = [], checking
    return verdicts


async def test_an_allow_list_becomes_the_whitelist_and_follows_changes(emulate, drive):
    emulator, _, stations = emulate(6)
    await asyncio.sleep(30)
    lists = Lists(macs(stations[:3]))
    modem, seen = drive(admission=lists)
    await asyncio.sleep(90)
    assert is_settled(emulator, seen, stations[:3])
    assert (seen.joins, emulator.attributes.whitelist, (await modem.settings()).whitelist) == (3, lists.allowed, True)
    assert set(seen.refusals) == {(mac, "it is not admitted") for mac in macs(stations[3:])}

    lists.allowed = macs(stations[1:5])
    modem.admission_changed()
    assert stations[0].mac not in seen.nodes
    await asyncio.sleep(90)
    assert is_settled(emulator, seen, stations[1:5])
    assert (seen.joins, emulator.attributes.whitelist) == (5, lists.allowed)

    lists.allowed = None
    modem.admission_changed()
    await until(lambda: is_settled(emulator, seen, stations), within=90)
    assert seen.problems == []


async def test_a_whitelist_that_is_right_is_not_written_again(emulate, drive):
    emulator, _, stations = emulate(3)
    emulator.attributes.whitelist, emulator.attributes.whitelist_enabled = macs(stations), True
    frames = requests_to(emulator)
    _, seen = drive(admission=Lists(macs(stations)))
    await asyncio.sleep(60)
    assert is_settled(emulator, seen, stations)
    assert only_reads(frames)


async def test_a_denied_node_is_put_out_ever_more_rarely_and_no_data_passes(emulate, drive):
    emulator, line, [denied, other] = emulate(2)
    lists, on_line = Lists(), []
    modem, seen = drive(admission=lists)
    await until(lambda: len(seen.nodes) == 2)
    node = seen.nodes[denied.mac]
    line.taps.append(on_line.append)

    lists.denied.add(denied.mac)
    modem.admission_changed()
    await asyncio.sleep(1)
    assert [(packet.kind, packet.mac) for packet in on_line] == [(Kind.UNREGISTER, denied.mac)]
    await asyncio.sleep(4 * 3600)
    emulator.send_up(emulator.network.members[denied.mac], Datagram(1, 1, b"let me in"))
    await asyncio.sleep(5)

    assert 5 <= sum(packet.kind is Kind.UNREGISTER for packet in on_line) <= 12
    assert (list(seen.nodes), seen.joins, seen.datagrams) == ([other.mac], 2, [])
    assert {mac for mac, _ in seen.refusals} == {denied.mac}

    lists.denied.clear()
    modem.admission_changed()
    assert await modem.send(seen.nodes[denied.mac], Datagram(1, 1, b"x"))
    with pytest.raises(NotSent):
        await modem.send(node, Datagram(1, 1, b"x"))


async def test_an_allow_list_too_long_for_stock_firmware_locks_nobody_out(emulate, drive):
    emulator, _, stations = emulate(5, max_nodes=STOCK_NODES)
    lists = Lists(macs(stations[:2]))
    modem, seen = drive(admission=lists)
    await asyncio.sleep(60)
    lists.allowed = macs(stations[:4]) | {n.to_bytes(6) for n in range(40)}
    for _ in range(2):
        modem.admission_changed()
        await asyncio.sleep(90)

    assert seen.nodes.keys() == macs(stations[:4])
    assert not emulator.attributes.whitelist_enabled
    assert ["does not fit" in problem for problem in seen.problems] == [True]

    lists.allowed = macs(stations[:4])
    modem.admission_changed()
    await asyncio.sleep(10)
    assert (emulator.attributes.whitelist_enabled, modem.problems) == (True, {})


async def test_a_lost_acknowledgement_is_not_taken_for_a_full_whitelist(emulate, drive):
    emulator, _, stations = emulate(4)
    damage(emulator, m.WhitelistAck, times=2)
    _, seen = drive(admission=Lists(macs(stations)))
    await asyncio.sleep(60)
    assert (emulator.attributes.whitelist_enabled, seen.problems) == (True, [])


async def test_what_the_modem_has_lost_from_its_tables_is_given_again(emulate, drive):
    emulator, _, stations = emulate(2)
    modem, seen = drive(admission=Lists(macs(stations), keys=give_keys(stations)), options=SECURE)
    await until(lambda: len(seen.nodes) == 2)
    emulator.attributes.whitelist.remove(stations[0].mac)
    del emulator.attributes._keys[stations[1].mac]
    for node in list(seen.nodes.values()):
        await modem.unregister(node)
    await asyncio.sleep(90)
    assert is_settled(emulator, seen, stations)
    assert seen.refusals == []


async def test_with_security_only_nodes_with_the_right_key_get_in(emulate, drive, caplog):
    caplog.set_level(logging.DEBUG)
    emulator, _, [good, wrong, unknown] = emulate(3)
    keys = give_keys([good, wrong, unknown])
    await asyncio.sleep(30)
    lists = Lists(keys={good.mac: good.key, wrong.mac: bytes(16)})
    modem, seen = drive(admission=lists, options=SECURE)
    secured = watch_joins(seen, lambda mac: emulator.network.members[mac].secured)
    await asyncio.sleep(200)
    assert is_settled(emulator, seen, [good])
    assert set(seen.refusals) == {(unknown.mac, "its device-unique key is not known")}

    lists.keys = keys
    modem.admission_changed()
    await until(lambda: is_settled(emulator, seen, [good, wrong, unknown]), within=90)
    assert secured == [True] * 3

    del lists.keys[good.mac]
    modem.admission_changed()
    await asyncio.sleep(200)
    assert seen.nodes.keys() == macs([wrong, unknown])
    shown = caplog.text + repr((m.MacSet(0x8140, good.key), good, seen.refusals, seen.problems))
    assert "SECRET" not in shown
    assert b"SECRET".hex() not in shown


@pytest.mark.parametrize("announced", [True, False])
async def test_after_a_reboot_nobody_stays_in_without_security(emulate, drive, announced):
    emulator, _, stations = emulate(8)
    lists = Lists(macs(stations[:7]), keys=give_keys(stations))
    stations[6].key = bytes(16)
    _, seen = drive(admission=lists, options=SECURE)
    await asyncio.sleep(200)
    secured = watch_joins(seen, lambda mac: emulator.network.members[mac].secured)

    damage(emulator, m.NetworkEvent, times=0 if announced else 1)
    emulator.reboot()
    await asyncio.sleep(200)

    assert is_settled(emulator, seen, stations[:6])
    assert secured == [True] * 6
    assert emulator.attributes.whitelist_enabled


async def test_security_is_turned_on_and_off_in_a_running_network(emulate, drive):
    emulator, _, stations = emulate(4)
    stations[1].relay = stations[0].mac
    lists = Lists(keys=give_keys(stations[:3]))
    modem, seen = drive(admission=lists)
    await until(lambda: len(seen.nodes) == 4)
    for profile, expected in ((1, stations[:3]), (0, stations)):
        modem = await drive.again(modem, admission=lists, options=PrimeOptions(security_profile=profile))
        await asyncio.sleep(200)
        assert is_settled(emulator, seen, expected)
        assert {member.secured for member in emulator.network.members.values()} == {bool(profile)}


async def test_firmware_built_with_security_gets_the_keys_unasked(emulate, drive):
    emulator, _, stations = emulate(3, firmware=Firmware(security_profile=1))
    _, seen = drive(admission=Lists(keys=give_keys(stations)))
    await until(lambda: is_settled(emulator, seen, stations), within=90)


async def test_keys_that_the_modem_has_no_room_for_are_reported(emulate, drive):
    _, _, stations = emulate(3, max_nodes=2)
    _, seen = drive(admission=Lists(keys=give_keys(stations)), options=SECURE)
    await asyncio.sleep(200)
    assert seen.nodes.keys() == macs(stations[:2])
    assert set(seen.refusals) == {(stations[2].mac, "the modem does not take its key")}
    assert ["keys" in problem for problem in seen.problems] == [True]


async def test_a_change_while_the_modem_is_away_takes_effect_when_it_is_back(emulate, drive):
    emulator, _, stations = emulate(2)
    lists = Lists()
    modem, seen = drive(admission=lists)
    await until(lambda: len(seen.nodes) == 2)
    emulator.cable.unplug()
    await until(lambda: not seen.up)
    lists.allowed = {stations[1].mac}
    modem.admission_changed()
    emulator.cable.plug()
    await asyncio.sleep(90)
    assert is_settled(emulator, seen, stations[1:])


@pytest.mark.slow
async def test_2000_nodes_register_with_rebuilt_firmware_and_come_back_after_a_reboot(emulate, drive):
    emulator, line, stations = emulate(REBUILT_NODES, max_nodes=REBUILT_NODES)
    for number, station in enumerate(stations[100:], 100):
        station.relay = stations[number // 10 - 10].mac if number % 2 or number < 200 else None
    lists = Lists(macs(stations), keys=give_keys(stations))
    modem, seen = drive(admission=lists, options=SECURE)

    for reboot in (lambda: None, emulator.reboot):
        reboot()
        await asyncio.sleep(10)
        await until(lambda: emulator.attributes.whitelist_enabled and is_settled(emulator, seen, stations), step=10)
        members = emulator.network.members
        assert all(member.secured for member in members.values())
        assert all(modem.position(node).level == members[mac].level for mac, node in seen.nodes.items())
    assert max(member.level for member in members.values()) >= 2
    assert (seen.problems, seen.refusals, emulator.dropped_requests) == ([], [], 0)

    frames, on_line = requests_to(emulator), []
    line.taps.append(on_line.append)
    await asyncio.sleep(1200)
    assert (on_line, line.busy_time) == ([], 0)
    assert only_reads(frames)
    assert len(frames) < 130


@pytest.mark.parametrize("seed", range(4))
async def test_it_settles_after_any_run_of_changes_noise_and_reboots(emulate, drive, seed):
    emulator, line, stations = emulate(12, seed)
    dice, lists, options = line.random, Lists(keys=give_keys(stations)), PrimeOptions(1, None, 0)
    modem, seen = drive(admission=lists, options=options)
    admitted = watch_joins(seen, lists.admits)
    for _ in range(40):
        await asyncio.sleep(dice.choice([0.003, 0.1, 1, 8]))
        match dice.randrange(5):
            case 0:
                emulator.reboot()
            case 1:
                options = PrimeOptions(1 << dice.randrange(8), None, dice.randrange(3))
                modem = await drive.again(modem, admission=lists, options=options)
            case 2:
                lists.allowed = dice.choice([None, macs(dice.sample(stations, 8))])
                lists.denied = macs(dice.sample(stations, 2))
                modem.admission_changed()
            case 3:
                damage(emulator, dice.choice([m.MacSetConfirm, m.WhitelistAck, m.ListConfirm, m.PhyGetConfirm]), 2)
            case 4:
                emulator.make_noise(100)
    await asyncio.sleep(300)

    assert all(admitted)
    assert seen.nodes.keys() == set(filter(lists.admits, macs(stations)))
    assert all(emulator.network.members[mac].secured == bool(options.security_profile) for mac in seen.nodes)
    assert 1 << emulator.attributes.channel - 1 == options.channel_mask
    assert (emulator.attributes.whitelist_enabled, modem.problems) == (lists.allowed is not None, {})
