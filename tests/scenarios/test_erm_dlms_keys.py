"""ERM Zapad's acceptance tests of the concentrator as a DLMS server: counters, failures and keys."""

import asyncio
from dataclasses import replace

import pytest

from dcu.dlms import apdu
from dcu.dlms.ciphering import LAST_COUNTER, wrap_key
from dcu.dlms.data import array, enum, octets, structure, u16, u32
from dcu.dlms.errors import ServiceError
from dcu.dlms.services import Code
from dcu.security.credentials import Role, Secret
from tests.support.dlms_door import (
    COUNTER,
    FRAUD_LOG,
    IDLE_TIMEOUT,
    KEY_TRANSFER,
    MANAGEMENT,
    OWN_KEYS,
    READER,
    STANDARD_LOG,
    Mdc,
    Refused,
    Wire,
    associate,
    counter_at,
    key_transfer,
    keys_of,
    restart_door,
    start_door,
)
from tests.support.hes import NAME
from tests.support.security import CONFIGURATION, events

NEW, MASTER = bytes(range(16)), OWN_KEYS[Role.MANAGEMENT, Secret.MASTER]
ALARMS, DESCRIPTOR, FRAUD = "1/0-0:97.98.0/2", "1/0-0:97.98.20/2", 0x2000


@pytest.fixture
def plc():
    return "g3"


async def test_erm16_a_frame_counter_counts_once(site):
    await start_door(site)
    mdc = await associate(site)
    assert await mdc.set(IDLE_TIMEOUT, u16(100)) == 0
    command = mdc.wire.sent[-1]
    assert await mdc.set(IDLE_TIMEOUT, u16(200)) == 0
    refusal = apdu.decode(await mdc.exchange(command))
    assert (refusal.reason, refusal.expected_counter) == (ServiceError.INVOCATION_COUNTER_ERROR, mdc.counter + 1)
    assert await mdc.read(IDLE_TIMEOUT) == 200
    assert await mdc.codes(FRAUD_LOG) == [50]
    await mdc.release()

    await asyncio.sleep(10)
    await site.stop_dead()
    await restart_door(site)
    assert await counter_at(site) == mdc.counter
    with pytest.raises(Refused, match="invocation-counter-error"):
        await Mdc(await Wire.to(site), counter=mdc.counter - 1).open()

    with pytest.raises(Refused):
        await Mdc(await Wire.to(site), keys=keys_of(Role.READING), counter=mdc.counter + 500).open()
    assert await counter_at(site) == mdc.counter


async def test_erm17_after_the_last_frame_counter_nothing_is_accepted(site):
    await start_door(site)
    mdc = await Mdc(await Wire.to(site), counter=LAST_COUNTER - 4).open()
    assert await mdc.read(COUNTER) == LAST_COUNTER
    for mdc.counter in (-1, 0, LAST_COUNTER - 1):
        with pytest.raises(Refused, match="invocation-counter-error"):
            await mdc.read(NAME)


async def test_erm18_failed_authentication_and_decryption(site):
    await start_door(site, more="failures_for_alarm = 4")
    watcher = await associate(site)
    assert await watcher.read(ALARMS) == 0
    await watcher.release()

    for tries in (3, 4):
        for _ in range(tries):
            mdc = Mdc(await Wire.to(site), counter=await counter_at(site))
            await mdc.greet()
            assert await mdc.action("15/0-0:40.0.0/1", octets(b"\x10" + bytes(16))) == Code.READ_WRITE_DENIED
        watcher = await associate(site)
        assert await watcher.codes(FRAUD_LOG) == [46] * (tries == 4)
        assert await watcher.read(ALARMS) == await watcher.read(DESCRIPTOR) == FRAUD * (tries == 4)
        await watcher.release()

    watcher = await associate(site)
    assert await watcher.set(DESCRIPTOR, u32(0)) == 0
    assert await watcher.read(ALARMS) == await watcher.read(DESCRIPTOR) == 0
    watcher.context.keys = replace(keys_of(), encryption=NEW)
    with pytest.raises(Refused, match="deciphering-error"):
        await watcher.read(NAME)
    watcher.context.keys = keys_of()
    assert await watcher.codes(FRAUD_LOG) == [46, 49]


async def test_erm23_reader_and_management_have_their_own_keys(site):
    await start_door(site)
    for client, others in ((MANAGEMENT, Role.READING), (READER, Role.MANAGEMENT)):
        with pytest.raises(Refused):
            await associate(site, client, keys=keys_of(others))

    mdc = await associate(site)
    readers_master = OWN_KEYS[Role.READING, Secret.MASTER]
    assert await mdc.action("64/0-0:43.0.2/2", key_transfer(readers_master, encryption=keys_of().encryption)) == 250
    assert await mdc.action("64/0-0:43.0.2/2", key_transfer(readers_master, encryption=NEW)) == 0
    await mdc.release()
    assert await associate(site, READER, keys=replace(keys_of(Role.READING), encryption=NEW))


@pytest.mark.parametrize("kind", ["encryption", "authentication", "broadcast", "master"])
async def test_erm24_a_key_is_changed_by_key_wrap(site, kind, caplog):
    await start_door(site)
    mdc = await associate(site)
    changes = (await mdc.codes(STANDARD_LOG)).count(48)
    assert await mdc.action(KEY_TRANSFER, key_transfer(**{kind: NEW})) == 0
    await site.stop_dead()
    await restart_door(site)

    assert (await counter_at(site) == 0) == (kind == "encryption")
    if kind in ("encryption", "authentication"):
        with pytest.raises(Refused):
            await associate(site)
    mdc = await associate(site, keys=keys_of() if kind == "master" else replace(keys_of(), **{kind: NEW}))
    assert (await mdc.codes(STANDARD_LOG)).count(48) == changes + 1
    assert await mdc.action(KEY_TRANSFER, key_transfer(NEW if kind == "master" else MASTER, broadcast=bytes(16))) == 0
    audited = [event.comment.decode() for event in await events(await site.connect(), CONFIGURATION)]
    assert f"DLMS management at 127.0.0.1: the concentrator's own keys changed: management {kind} key" in audited
    assert NEW.hex() not in caplog.text.lower()


async def test_erm25_bad_key_changes_are_refused(site):
    await start_door(site)
    mdc, wrapped = await associate(site), wrap_key(MASTER, NEW)
    for argument in (
        array([structure(enum(0), octets(wrapped[:-1]))]),
        array([structure(enum(0), octets(NEW))]),
        array([structure(enum(0), octets(wrapped[::-1]))]),
        array([structure(enum(4), octets(wrapped))]),
        array([structure(enum(0), octets(wrapped))] * 2),
        array([structure(enum(0), octets(wrapped)), structure(enum(2), octets(bytes(24)))]),
        structure(enum(0), octets(wrapped)),
        array([]),
        key_transfer(encryption=NEW * 2),
        key_transfer(bytes(16), encryption=NEW),
    ):
        assert await mdc.action(KEY_TRANSFER, argument) == Code.OTHER_REASON
        assert await mdc.read(NAME)

    assert await mdc.action(KEY_TRANSFER, key_transfer(encryption=NEW)) == 0
    change = mdc.wire.sent[-1]
    mdc.context.keys, mdc.counter = replace(keys_of(), encryption=NEW), 0
    assert apdu.decode(await mdc.exchange(change)).reason == ServiceError.DECIPHERING_ERROR
    assert await mdc.action(KEY_TRANSFER, key_transfer(encryption=NEW)) == Code.OTHER_REASON

    # With the old key back, its counter is back too.
    assert await mdc.action(KEY_TRANSFER, key_transfer(encryption=keys_of().encryption)) == 0
    assert apdu.decode(await mdc.exchange(change)).reason == ServiceError.INVOCATION_COUNTER_ERROR
