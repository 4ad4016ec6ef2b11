import asyncio

import pytest

from dcu.dlms.data import Data, Type, i8, octets, structure, u8, u32, u64
from dcu.events.log import EventLog, Filter
from dcu.events.reasons import CAPACITY, Incident
from dcu.store.database import Database
from plc.modem import Datagram
from tests.support.hes import DISCONNECT, DISPLAY, INFORMATION
from tests.support.security import (
    ALARM,
    COMMAND,
    CONFIGURATION,
    CONNECTION,
    EVENTS,
    MANAGEMENT,
    PUSH,
    events,
    notified,
    notified_events,
    subscriber,
)
from tests.support.virtual_time import VirtualClock

BARE = {"modem": "", "wired": ""}


def entry(data):
    return structure(u64(77), u32(0), u32(3), u8(1), i8(-2), octets(data), octets("note"))


def mask(*cleared):
    return structure(*(Data(Type.BITS, "".join("10"[bit in off] for bit in range(256))) for off in cleared))


@pytest.mark.slow
async def test_a_flood_fills_the_list_but_pushes_no_other_kind_out_and_the_sequence_goes_on(site):
    await site.start_daemon(**BARE)
    hes = await site.connect()
    await hes.set(0, f"{EVENTS}/5", mask([], [PUSH]))
    for _ in range(CAPACITY // 64):
        assert set((await hes.action(0, *[f"{EVENTS}/1", entry(bytes(90))] * 64)).codes) == {0}
    assert (await hes.action(0, f"{EVENTS}/1", entry(b""))).codes == [2]
    await site.stop_daemon()
    await site.start_daemon(**BARE)
    hes = await site.connect()

    listed = await events(hes)

    assert [event.reason for event in listed[:3]] == [0, CONNECTION, CONFIGURATION]
    assert [event.seq for event in listed[3:]] == list(range(listed[-1].seq - CAPACITY + 4, listed[-1].seq + 1))
    assert listed[3][2:] == (3, PUSH, -2, bytes(90), b"note")
    assert [(e.reason, e.status, e.data) for e in listed[-3:]] == [(PUSH, -128, 1), (0, 0, None), (CONNECTION, 1, None)]
    assert await hes.read(0, f"{EVENTS}/3") == len(listed) == CAPACITY
    assert (await hes.read(0, f"{EVENTS}/2"))[-1] == list(listed[-1])
    assert (await hes.action(0, f"{EVENTS}/1", entry(bytes(1100)))).codes == [12]


async def test_a_meter_that_floods_is_forwarded_but_written_down_only_so_often(site):
    noisy, quiet = site.build(2)
    await site.start()
    hes = await subscriber(site)
    for _ in range(300):
        site.lab.send_up(noisy, Datagram(1, 1, bytes.fromhex("0f000000010000")))
    await asyncio.sleep(55)
    site.lab.set_cover(quiet, True)
    await asyncio.sleep(500)
    await hes.send(0, b"")
    await asyncio.sleep(100)

    *kept, summary = await events(hes, ALARM)
    assert len(notified(hes)) == 301 == len(kept) + summary.data
    assert len(kept) < 65 and kept[-1].device_id == await hes.id_of(quiet)


async def test_the_mask_is_kept_and_cannot_hide_the_audit(site):
    await site.start_daemon(**BARE)
    hes, wanted = await site.connect(), mask([CONNECTION, CONFIGURATION, 99], [PUSH])
    assert (await hes.get(0, f"{EVENTS}/5")).value == mask([], [])
    assert (await hes.set(0, f"{EVENTS}/5", structure(Data(Type.BITS, "1"), Data(Type.BITS, "1")))).codes == [12]
    assert (await hes.set(0, f"{EVENTS}/5", wanted)).codes == [0]
    await site.stop_dead()
    await site.start_daemon(**BARE)
    hes = await subscriber(site)
    assert (await hes.get(0, f"{EVENTS}/5")).value == wanted
    last = (await events(hes))[-1].seq

    await site.connect()
    await hes.action(0, f"{EVENTS}/1", entry(b""))
    await hes.set(0, f"{EVENTS}/5", mask([], []))

    assert [event.reason for event in await events(hes, after=last)] == [PUSH, CONFIGURATION]
    assert [(event.reason, event.seq) for event in notified_events(hes)] == [(CONNECTION, 0), (CONFIGURATION, last + 2)]


async def test_changes_and_commands_are_audited_without_their_secrets(site):
    [meter] = site.build(1)
    hes = await site.start(extra='[meters.passwords]\nspodes = "hunter22"')
    await hes.action(2, DISCONNECT)
    await hes.set(2, DISPLAY, octets("hunter23"))
    await hes.set(2, f"{MANAGEMENT}/4", octets("hunter24"), f"{MANAGEMENT}/3", u8(0))
    await hes.action(2, f"{INFORMATION}/3")
    await site.stop_daemon()
    await site.start_daemon(clock='trust = "never"', extra='[meters.passwords]\nspodes = "hunter25"')
    hes = await site.connect()

    assert [event.comment.decode() for event in await events(hes, CONFIGURATION)] == [
        f"DCSAP 127.0.0.1: {meter.name}, management association: password written",
        f"DCSAP 127.0.0.1: {meter.name}, management association: authentication lls -> none",
        f"DCSAP 127.0.0.1: {meter.name}: ordered to delete its profiles",
        "configuration file: clock.trust unset -> 'never'",
        "configuration file: meters.passwords.spodes changed",
    ]
    assert [
        (event.status, event.comment.decode().partition(f"{meter.name}: ")[2]) for event in await events(hes, COMMAND)
    ] == [
        (1, "action 70/0-0:96.3.10.255/1 (success)"),
        (1, "set 1/0-0:96.13.0.255/2 (success)"),
    ]
    assert not [path for path in (site.folder / "state").glob("dcu.sqlite*") if b"hunter2" in path.read_bytes()]


async def test_an_event_is_told_with_its_number_only_once_it_is_on_disk(site):
    await site.start_daemon(**BARE)
    hes = await subscriber(site)
    with site.failing_disk():
        await site.connect()
        await asyncio.sleep(1)
    await site.connect()
    await asyncio.sleep(1)
    assert [event.seq for event in notified_events(hes)] == [0, 4]


async def test_strangers_at_the_door_keep_no_other_incident_off_the_list(tmp_path):
    database = Database(tmp_path)
    log = EventLog(database, VirtualClock())
    log.incident(Incident.ROTATION_FAILED, "before")
    for address in range(CAPACITY + 2000):
        log.incident(Incident.CONNECTION_REFUSED, "refused", source=address)
        if address > 1100 and address % 500 == 0:
            await asyncio.sleep(500 * 60)
        elif address == 1100:
            log.incident(Incident.REPLAY, "during")

    kept = [event.comment for event in await log.walk(Filter())]
    await database.close()
    assert (kept[:2], len(kept)) == ([b"before", b"during"], CAPACITY)
