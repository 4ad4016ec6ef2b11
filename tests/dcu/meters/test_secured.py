"""Secured associations: counters, refusals, and what an outsider on the line may try."""

import asyncio
from dataclasses import replace

import pytest

from dcu.dlms.acse import AssociationResponse, Diagnostic, Verdict
from dcu.dlms.ciphering import Ciphered, Protection, Sender, Under, seal
from dcu.dlms.data import boolean, octets, u8, u32
from dcu.security.counters import WARNING_LEVEL
from plc.modem import Datagram
from tests.support.collection import DAY, HOUR
from tests.support.hes import CLIENT, CLOCK, DISCONNECT, DISPLAY, ENERGY, NAME, TIMEOUT
from tests.support.proxy import count_commands
from tests.support.security import (
    COUNTER,
    DECIPHERING,
    EHANDSHAKE,
    FATAL,
    MANAGEMENT,
    ciphered,
    incidents,
    order,
    setup_of,
)
from tests.support.site import rewritten, starts
from tests.support.virtual_time import until

ETIMEOUT = -5
SENT = "1/0-100:66.0.3/2"
REFUSED = f"{MANAGEMENT}/12"
FAMILIES = pytest.mark.parametrize("family", ["energa", "idis", "spodes"])


def counters(site, *meters):
    return [message.counter for meter in meters for message in ciphered(site.sent_to(meter))]


@FAMILIES
async def test_each_family_is_commanded_under_its_own_security(site, family):
    [meter] = site.build(1, family=family, secured=1)
    hes = await site.start()

    assert (await hes.action(2, DISCONNECT)).codes == [0]

    assert meter.instrument.relay.state.name == "DISCONNECTED"
    assert Ciphered.decode(site.sent_to(meter)[-1]).protection is Protection.BOTH
    assert (meter.failures, await incidents(hes)) == ([], [])


@pytest.mark.parametrize(
    ("dedicated", "general", "tag"), [(True, False, 0xD1), (False, True, 0xDB), (True, True, 0xDC)]
)
async def test_dedicated_keys_and_general_ciphering(site, dedicated, general, tag):
    [meter] = site.build(1, secured=1)
    hes = await site.start()
    await hes.set(2, f"{MANAGEMENT}/10", boolean(dedicated), f"{MANAGEMENT}/11", boolean(general))

    assert (await hes.set(2, DISPLAY, octets(bytes(1000)))).codes == [0]

    assert (site.sent_to(meter)[-1][0], meter.failures) == (tag, [])
    assert await hes.read(2, DISPLAY) == bytes(1000)


@FAMILIES
async def test_a_lossy_line_and_dead_stops_repeat_no_counter_and_alarm_no_meter(site, family):
    [meter] = site.build(1, family=family, secured=1)
    await site.start()
    site.lab.line.loss = 0.25
    for _ in range(25):
        hes = await site.connect()
        await hes.set(0, TIMEOUT, u32(DAY))
        while (reply := await hes.get(2, NAME)).size == ETIMEOUT:
            pass
        assert reply.value == octets(meter.name)
        hes.get(2, ENERGY)
        await asyncio.sleep(0.2)
        await site.stop_dead()
        await site.start_daemon()
    sent = counters(site, meter)
    assert (sent, meter.failures) == (sorted(set(sent)), [])


async def test_meters_that_share_a_key_share_its_counter(site):
    meters = site.build(3, family="idis")
    for meter in meters:
        setup_of(meter).keys = setup_of(meters[0]).keys
    site.lab.key_list = "meter,ek\n" + "".join(f"{m.name},{setup_of(m).keys.encryption.hex()}\n" for m in meters)
    hes = await site.start()

    await asyncio.gather(*(hes.read(device_id, CLOCK) for device_id in (2, 3, 4) for _ in range(3)))

    sent = counters(site, *meters)
    assert len(sent) == len(set(sent)) > 9


async def test_nothing_is_ciphered_while_its_counter_cannot_be_stored(site):
    [meter] = site.build(1, secured=1)
    await site.start()
    await site.stop_daemon()
    site.sniffed.clear()
    with site.failing_disk():
        await site.start_daemon()
        reply = (await site.connect()).get(2, CLOCK)
        await asyncio.sleep(300)
        assert counters(site, meter) == []
    assert (await reply).codes == [0]


async def test_a_counter_that_the_meter_reports_never_lowers_ours(site):
    [meter] = site.build(1, secured=1)
    setup_of(meter).received[Under.GLOBAL] = 5000
    hes = await site.start()
    before = await hes.read(2, SENT)
    await asyncio.sleep(200)
    setup_of(meter).received[Under.GLOBAL] = 3
    await hes.set(2, f"{MANAGEMENT}/3", u8(5))  # so that the counter is read again

    assert await hes.read(2, CLOCK)

    assert await hes.read(2, SENT) > before > 5000
    assert await incidents(hes) == [-5]
    assert (await hes.set(2, SENT, u32(10))).codes == [12]


async def test_a_counter_that_another_client_has_moved_on_costs_one_refusal(site):
    [meter] = site.build(1, secured=1)
    hes = await site.start()
    await asyncio.sleep(200)
    setup_of(meter).received[Under.GLOBAL] = 90_000

    assert await hes.read(2, CLOCK)

    assert (len(meter.failures), await hes.read(2, f"{MANAGEMENT}/8")) == (1, 0)


async def test_the_end_of_a_counter_is_announced_and_leaves_room_for_a_new_key(site):
    [meter] = site.build(1, secured=1)
    hes = await site.start()
    await hes.set(2, SENT, u32(WARNING_LEVEL))
    assert await hes.read(2, CLOCK)
    assert await incidents(hes) == [-6]

    await hes.set(2, SENT, u32(0xFFFF0000))
    await site.stop_dead()
    await site.start_daemon()
    hes = await site.settle()
    assert (await hes.get(2, CLOCK)).size == EHANDSHAKE

    await order(site, "rotate", f"meter,ek\n{meter.name},{'ab' * 16}")
    await asyncio.sleep(300)
    assert await hes.read(2, CLOCK)
    assert await hes.read(2, SENT) < 100


@FAMILIES
async def test_a_wrong_key_is_tried_once_at_most_even_across_restarts(site, family):
    [meter] = site.build(1, family=family, secured=1)
    setup_of(meter).keys = replace(setup_of(meter).keys, encryption=b"another key, now")
    await site.start(collection="")
    for _ in range(3):
        hes = await site.connect()
        assert (await hes.get(2, CLOCK)).size == EHANDSHAKE
        await asyncio.sleep(3 * HOUR)
        await site.stop_dead()
        await site.start_daemon(collection="")

    hes = await site.settle()
    assert len(meter.failures) == (0 if family == "idis" else 1)  # its key check value gives the mistake away
    assert await hes.read(2, f"{MANAGEMENT}/8") & (FATAL | DECIPHERING) == FATAL | DECIPHERING
    assert (await hes.extended())[meter.name].association_errors & FATAL
    assert (await order(site, "status"))[0]["state"].startswith("stopped")

    await hes.set(2, f"{MANAGEMENT}/5", octets(b"another key, now"))
    assert await hes.read(2, CLOCK)


async def test_without_keys_nothing_is_tried_and_collection_starts_when_they_come(site):
    [meter] = site.build(1, family="idis")
    hes = await site.start(collection="", with_keys=False)
    assert (await hes.get(2, CLOCK)).size == EHANDSHAKE
    assert {packet.datagram.source_port for packet in site.sniffed if packet.datagram and not packet.uplink} == {16}
    assert "no encryption key" in (await order(site, "status"))[0]["state"]

    assert await order(site, "import", site.lab.key_list, False) == {"meters": 1, "unseen": 0, "nodes": 0}

    await asyncio.sleep(300)
    assert (await hes.extended())[meter.name].profile_range[1]
    assert (await order(site, "status"))[0]["state"] == "working"


@pytest.mark.parametrize(
    ("forgery", "counts", "flag"),
    [
        ("replay", [1, 0, 0], COUNTER),
        ("bad tag", [0, 1, 0], DECIPHERING),
        ("plain", [0, 0, 1], DECIPHERING),
        ("unauthenticated", [0, 0, 1], DECIPHERING),
        ("reflected", [0, 1, 0], DECIPHERING),
        ("broadcast key", [0, 0, 1], DECIPHERING),
    ],
)
async def test_a_forged_reply_is_refused_and_counted(site, forgery, counts, flag):
    def forge(payload):
        false = site.clear_text(meter, payload, uplink=True)[:4] + b"\x09\x05false"
        keys = setup.keys.encryption, setup.keys.authentication
        return {
            "replay": seal(false, Protection.BOTH, *keys, Sender(setup.title, setup.sent - 1)),
            "bad tag": payload[:-1] + bytes([payload[-1] ^ 1]),
            "plain": false,
            "unauthenticated": seal(false, Protection.ENCRYPTED, *keys, Sender(setup.title, 10**9)),
            "reflected": seal(false, Protection.BOTH, *keys, Sender(site.title, 10**9), general=True),
            "broadcast key": seal(
                false, Protection.BOTH, setup.keys.broadcast, keys[1], Sender(setup.title, 10**9), Under.BROADCAST
            ),
        }[forgery]

    [meter] = site.build(1, secured=1)
    hes, setup = await site.start(), setup_of(meter)
    await hes.read(2, CLOCK)
    site.disturb(starts("cc"), rewritten(forge))

    assert await hes.read(2, NAME) == meter.name.encode()

    assert await hes.read(2, REFUSED) == counts
    assert await hes.read(2, f"{MANAGEMENT}/8") == flag
    assert len(await incidents(hes)) == 1


async def test_a_command_that_is_played_again_is_refused_by_the_meter(site):
    [meter] = site.build(1, secured=1)
    hes, carried_out = await site.start(), count_commands(meter)
    await hes.action(2, DISCONNECT)

    [refusal] = meter.receive(Datagram(1, 1, site.sent_to(meter)[-1]))

    assert (refusal.payload[0], len(carried_out), len(meter.model.logs[1].rows)) == (0xD8, 1, 1)


async def test_a_change_of_role_releases_a_ciphered_association(site):
    [meter] = site.build(1, secured=1)
    hes = await site.start()
    for client in (1, 2, 3, 16, 1):
        await hes.set(0, CLIENT, u8(client))
        assert await hes.read(2, NAME) == meter.name.encode()
    assert meter.failures == []
    assert not [payload for payload in site.sent_by(meter) if payload[0] == 0xD8]


async def test_secrets_read_back_empty_and_bad_values_change_nothing(site):
    site.build(1, secured=1)
    hes = await site.start()
    assert [await hes.read(2, f"{MANAGEMENT}/{n}") for n in (2, 3, 4, 5, 6, 7, 9)] == [3, 5, b"", b"", b"", b"", b""]
    for index, value in {2: u8(4), 3: u8(2), 4: octets(bytes(65)), 5: octets(bytes(15)), 7: u8(1), 10: u8(1)}.items():
        assert (await hes.set(2, f"{MANAGEMENT}/{index}", value)).codes == [12]
    with site.failing_disk():
        assert (await hes.set(2, f"{MANAGEMENT}/5", octets(bytes(16)))).codes == [2]
    await site.stop_daemon()
    await site.start_daemon(with_keys=False)
    assert await (await site.settle()).read(2, CLOCK)


async def test_a_forged_counter_cannot_use_up_a_key(site):
    site.build(1, family="idis")
    hes = await site.start()
    await asyncio.sleep(200)
    hit = site.disturb(starts("61"), rewritten(lambda _: bytes.fromhex("d80106fffffe00")))

    assert await hes.read(2, CLOCK)

    assert (len(hit), await hes.read(2, SENT) < 100, await incidents(hes)) == (1, True, [-6])


@pytest.mark.parametrize(("refusals", "works"), [(1, True), (9, False)])
async def test_keys_that_have_worked_get_one_more_try_after_a_refusal_without_a_reason(site, refusals, works):
    site.build(1, family="idis")
    await site.start()
    await asyncio.sleep(200)
    refusal = AssociationResponse(Verdict.REJECTED_PERMANENT, Diagnostic.NO_REASON_GIVEN).encode()

    async def refuse(packet):
        site.lab.send_up(site.lab.households[0], Datagram(1, 1, refusal))

    hit = site.disturb(lambda p: starts("60", uplink=False)(p) and p.datagram.source_port == 1, refuse, refusals)
    sizes = []
    for _ in range(4):
        sizes.append((await (await site.connect()).get(2, CLOCK)).size)
        await asyncio.sleep(2 * HOUR)

    assert (sizes[0], sizes[-1] > 0, len(hit)) == (EHANDSHAKE, works, 1 if works else 2)


@FAMILIES
async def test_a_meter_that_restarts_during_hls_is_not_given_up(site, family):
    async def restart(packet):
        meter.connection_closed()
        return packet

    [meter] = site.build(1, family=family, secured=1)
    hes = await site.start()
    await asyncio.sleep(200)
    hit = site.disturb(starts("cb", uplink=False), restart)

    await hes.get(2, CLOCK)
    await asyncio.sleep(300)

    assert (len(hit), (await hes.get(2, CLOCK)).codes, meter.failures) == (1, [0], [])


async def test_two_changes_that_cannot_be_stored_are_both_undone(site):
    site.build(1, family="idis")
    hes = await site.start()
    with site.failing_disk():
        replies = await asyncio.gather(*(hes.set(2, f"{MANAGEMENT}/{index}", octets(bytes(16))) for index in (5, 7)))
    await asyncio.sleep(200)
    assert ([reply.codes for reply in replies], (await hes.get(2, CLOCK)).codes) == ([[2], [2]], [0])


@pytest.mark.parametrize("plc", ["prime", "g3"])
@pytest.mark.parametrize("reply", ["61", "cf", "cc"])
async def test_a_crash_in_a_meters_first_ciphered_association_does_not_leave_it_blocked(site, reply):
    [meter] = site.build(1, family="idis")
    hit = site.disturb(lambda packet: starts(reply)(packet) and counters(site, meter))
    await site.lab.start()
    await site.start_daemon()
    await until(lambda: hit, step=0.01)
    await site.stop_dead()
    await site.start_daemon()

    await asyncio.sleep(60)

    assert ((await (await site.connect()).extended())[meter.name].firmware, meter.failures) == (b"P3.1.0", [])
