"""Changing the group key."""

import asyncio
import contextlib

import pytest

from plc.emulator.g3_node import eui64
from plc.g3 import messages as m
from plc.g3.numbers import Lbp
from plc.modem import NotSent
from tests.plc.g3_support import HOUR, bench_fixture  # noqa: F401
from tests.support.virtual_time import until


@pytest.fixture
async def formed(bench):
    b = bench(5)
    b.chain(*b.stations[:3])
    return await b.form()


def active_keys(b):
    keyrings = [b.emulator.stack.attributes.keyring, *(member.keyring for member in b.network.members.values())]
    return {keyring.keys[keyring.active] for keyring in keyrings}


async def test_all_get_the_new_key_and_the_modem_drops_the_old_one(formed):
    b = formed
    for _ in range(3):
        old = b.memory.network.key
        assert await b.modem.rotate_group_key() == []
        assert active_keys(b) == {b.memory.network.key}
        assert old not in b.emulator.stack.attributes.keyring.keys.values()
        assert await b.all_echo()
    assert not b.leaves
    b.emulator.reboot()
    await until(lambda: b.losses and b.up)
    assert await b.all_echo()


async def test_calls_at_the_same_time_share_one_rotation_and_traffic_goes_on(formed):
    b = formed
    rotations = asyncio.gather(b.modem.rotate_group_key(), b.modem.rotate_group_key())
    while not rotations.done():
        assert await b.echoes(b.stations[2])
    assert await rotations == [[], []] and b.memory.network.generation == 1


async def test_a_denied_meter_never_learns_the_new_key(formed):
    b, member = formed, formed.member(formed.stations[4])
    keyring = member.keyring
    b.denied.add(member.eui)
    b.modem.admission_changed()
    assert await b.modem.rotate_group_key() == []
    assert b.memory.network.key not in keyring.keys.values()


async def test_meters_that_cannot_be_given_the_key_are_named_and_join_again(formed):
    b, off, behind_relays = formed, formed.stations[4], formed.stations[2]
    b.power(off, False)
    b.keys[eui64(behind_relays.mac)] = bytes(16)
    assert sorted(await b.modem.rotate_group_key()) == [eui64(behind_relays.mac), eui64(off.mac)]
    b.keys[eui64(behind_relays.mac)] = behind_relays.key
    b.power(off, True)
    await b.joined(5)
    assert active_keys(b) == {b.memory.network.key} and await b.all_echo()


async def test_a_meter_that_is_thought_absent_is_called_once_more(formed):
    b = formed
    b.line.loss = 1
    await until(lambda: len(b.nodes) < 5, HOUR)
    b.line.loss = 0
    assert await b.modem.rotate_group_key() == []
    assert await b.all_echo()


async def test_stopping_the_driver_releases_whoever_waits_for_a_rotation(formed):
    rotation = asyncio.create_task(formed.modem.rotate_group_key())
    await asyncio.sleep(0)
    await formed.stop()
    await until(rotation.cancelled)


async def test_a_meter_that_applies_meanwhile_is_let_in_afterwards(formed):
    b = formed
    b.power(b.stations[4], True)
    await b.modem.rotate_group_key()
    assert {reason for _, reason in b.refusals} == {"the group key is being changed"}
    await b.joined(5)
    assert active_keys(b) == {b.memory.network.key} and await b.all_echo()


@pytest.mark.parametrize("steps", [1, 4, 5, 7, 10])
@pytest.mark.parametrize("victim", ["daemon", "modem"])
async def test_an_interrupted_rotation_is_finished(formed, victim, steps):
    b, done, reached = formed, [], asyncio.Event()

    def count(message):
        done.extend([message] * isinstance(message, m.JoinComplete))
        if len(done) == steps:
            reached.set()

    b.intercept(count)
    rotation = asyncio.create_task(b.modem.rotate_group_key())
    await reached.wait()
    if victim == "modem":
        b.emulator.reboot()
        assert await rotation == []
    else:
        await b.stop()
        with contextlib.suppress(asyncio.CancelledError):
            await rotation
        await b.form()
    await until(lambda: b.memory.network.generation == 1, HOUR)
    assert await b.all_echo() and active_keys(b) == {b.memory.network.key} and not b.leaves


async def test_a_key_that_is_not_on_disk_is_given_to_nobody(formed):
    formed.memory.is_full = True
    with pytest.raises(NotSent, match="cannot be stored"):
        await formed.modem.rotate_group_key()
    await asyncio.sleep(60)
    assert all(len(member.keyring.keys) == 1 for member in formed.network.members.values())


async def test_no_key_reaches_a_log_or_a_repr(formed, caplog):
    b = formed
    first = b.memory.network.key
    rotation = asyncio.create_task(b.modem.rotate_group_key())
    await asyncio.sleep(1)
    shown = [b.memory.load(), b.nodes, b.refusals, vars(b.modem), m.LbpSet(Lbp.PSK, 0, first), b.stations]
    shown += [member.keyring for member in b.network.members.values()]
    text = repr(shown)
    await rotation
    text += repr([record.getMessage() for when in ("setup", "call") for record in caplog.get_records(when)])
    assert "the group key is changed" in text
    for key in first, b.memory.network.key, *b.keys.values():
        assert not any(form in text for form in (key.hex(), key.hex(":"), repr(key)[2:-1]))
