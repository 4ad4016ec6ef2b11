"""What a head-end gets from the cache."""

import asyncio

import pytest

from dcu.dlms import axdr
from dcu.dlms.cosem import AccessError, Attribute, constant
from dcu.dlms.data import octets, u32
from dcu.dlms.obis import Obis
from dcu.dlms.selection import CLOCK_COLUMN, ByEntry, ByRange, Column
from dcu.dlms.services import Selection
from dcu.dlms.timestamp import DateTime
from dcu.profiles.cache import MAX_PROFILES
from tests.support.collection import (
    DAILY,
    DAY,
    HOUR,
    LOAD,
    LOG,
    PROFILES,
    ROW_LIMIT,
    WARSAW,
    between,
    cached_rows,
    lab_profiles,
    own_rows,
    stamp,
    unlimited,
    until_local,
)
from tests.support.hes import INFORMATION, NAME, PROFILE, plain
from tests.support.site import rewritten, starts
from tests.support.virtual_time import until

pytestmark = pytest.mark.usefixtures("many_days")

EASKLATER = -11
ENERGY = Column(3, Obis(1, 0, 1, 8, 0))


@pytest.fixture
async def collected(site):
    """A session, and the rows of meter 2, which is away."""
    [meter] = site.build(1, days=20)
    hes = await site.start(collection="")
    await site.switch_off(meter)
    return hes, own_rows(meter.instrument.profiles[0])


async def test_the_row_limit_gives_the_earliest_and_a_head_end_can_page(collected):
    hes, rows = collected
    assert await cached_rows(hes, 2, LOAD) == rows[:64]
    await hes.set(0, ROW_LIMIT, u32(100))
    paged = []
    while page := await cached_rows(hes, 2, LOAD, between(paged[-1][0] + 1 if paged else 0, 2**31)):
        assert len(page) == min(100, len(rows) - len(paged))
        paged += page
    assert paged == rows


@pytest.mark.parametrize(
    ("first", "last"), [(1, 3), (0, 1), (127, 131), (470, 0), (400, 9999), (481, 0), (5, 4), (2**32 - 1, 0)]
)
async def test_by_entry(site, collected, first, last):
    _, rows = collected
    found = await cached_rows(await unlimited(site), 2, LOAD, ByEntry(first, last).to_selection())
    assert found == rows[max(first, 1) - 1 : last or None]


async def test_by_column(collected):
    hes, rows = collected
    assert await hes.read(2, PROFILE, ByEntry(1, 2, 3, 4).to_selection()) == [row[2:4] for row in rows[:2]]
    by_name = await hes.read(2, PROFILE, between(rows[3][0], rows[4][0], ENERGY, CLOCK_COLUMN))
    assert by_name == [[row[2], stamp(row[0]).value] for row in rows[3:5]]


async def test_bounds_without_a_deviation_or_a_year(collected):
    hes, rows = collected
    local = octets(DateTime.at(rows[5][0], WARSAW, None).encode())
    assert await cached_rows(hes, 2, LOAD, ByRange(octets(DateTime().encode()), local).to_selection()) == rows[:6]
    assert await cached_rows(hes, 2, LOAD, between(rows[9][0], rows[5][0])) == []


async def test_a_selection_that_makes_no_sense(collected):
    hes, _ = collected
    for wanted in [
        Selection(3, between(0, 1).parameters),
        Selection(1, b"\x00"),
        ByRange(u32(0), u32(1)).to_selection(),
        ByRange(stamp(0), stamp(1), key=ENERGY).to_selection(),
        between(0, 1, Column(3, Obis(1, 0, 9, 9, 9))),
        ByEntry(1, 0, 7, 0).to_selection(),
    ]:
        assert (await hes.get(2, PROFILE, select=wanted)).codes == [12]


async def test_a_list_takes_from_the_cache_and_from_the_meter(site):
    [meter] = site.build(1)
    hes = await site.start(collection="")
    site.sniffed.clear()

    reply = await hes.get(2, f"{DAILY}/4", NAME, f"{LOAD}/7", f"{LOG}/2", f"{INFORMATION}/5")

    assert [plain(value) for value in reply.values[:3]] == [DAY, meter.serial, 72]
    assert reply.codes == [0] * 5
    assert [request[:4].hex()[-2:] for request in site.sent_to(meter)] == ["02"]


async def test_a_profile_is_served_during_its_first_collection_only_as_far_as_it_is_whole(site):
    [meter] = site.build(1, days=60)
    hes = await site.start()
    rows = own_rows(meter.instrument.profiles[0])

    async def served(select=None):
        return (await hes.get(2, PROFILE, select=select)).size > 0

    await until(served, step=1)
    assert await cached_rows(hes, 2, LOAD) == rows[:64]
    assert not await served(between(rows[-30][0], rows[-1][0]))
    assert await served(between(rows[0][0], rows[9][0]))

    await until(lambda: served(between(rows[-30][0], rows[-1][0])), step=5)
    assert await cached_rows(await unlimited(site), 2, LOAD) == rows


async def test_a_request_adds_a_task_that_outlasts_a_restart_and_a_deletion_ends_it(site):
    [meter] = site.build(1)
    hes = await site.start()
    assert (await hes.get(2, f"{DAILY}/2")).size == EASKLATER
    await asyncio.sleep(60)
    await site.stop_daemon()
    await site.start_daemon()
    await until_local(site, 0)

    hes = await site.connect()
    assert await cached_rows(hes, 2, DAILY) == own_rows(meter.instrument.profiles[1])
    await hes.action(2, f"{INFORMATION}/3")
    await asyncio.sleep(DAY)
    assert await (await site.connect()).read(2, PROFILES) == []


async def test_after_a_deletion_a_request_or_the_next_run_collects_anew(site):
    [meter] = site.build(1, days=40)
    hes = await site.start(collection="")
    for pause in (10, 200):  # the second deletion comes in the middle of a visit
        assert (await hes.action(2, f"{INFORMATION}/3")).codes == [0]
        assert (await hes.get(2, PROFILE)).size == EASKLATER
        await asyncio.sleep(pause)
    assert [entry[0] for entry in await hes.read(2, PROFILES)] == [bytes(Obis(1, 0, 99, 1, 0))]
    assert await cached_rows(await unlimited(site), 2, LOAD) == own_rows(meter.instrument.profiles[0])

    await until_local(site, 0)
    assert len(await (await site.connect()).read(2, PROFILES)) == len(lab_profiles(meter))


async def test_a_profile_that_the_meter_lacks_gives_its_error_and_costs_little(site):
    [meter] = site.build(1)
    hes = await site.start()
    assert (await hes.get(2, "7/1-0:99.14.0/2")).size == EASKLATER
    await asyncio.sleep(3 * DAY)

    hes = await site.connect()
    assert (await hes.get(2, "7/1-0:99.14.0/2", "7/1-0:99.14.0/3")).codes == [4, 4]
    assert await hes.read(2, PROFILES) == []
    assert sum(bytes(Obis(1, 0, 99, 14, 0)) in request for request in site.sent_to(meter)) == 2


async def test_past_the_limit_of_profiles_the_meter_is_asked_itself(site):
    hes = await site.start(meters=0)
    sizes = [(await hes.get(1, f"7/1-0:99.99.{number}/2")).size for number in range(MAX_PROFILES + 1)]
    assert sizes == [EASKLATER] * MAX_PROFILES + [5]


@pytest.mark.parametrize(("family", "code"), [("spodes", "1-0:94.7.0"), ("idis", "0-0:21.0.5")])
async def test_a_snapshot_is_never_answered_from_the_cache(site, family, code):
    [meter] = site.build(1, days=0, family=family)
    hes = await site.start()
    for _ in range(2):
        before = len(site.sent_to(meter))
        assert (await hes.get(2, f"7/{code}/2")).size != EASKLATER
        assert any(bytes(Obis.parse(code)) in site.clear_text(meter, raw) for raw in site.sent_to(meter)[before:])


async def test_a_profile_without_a_time_column_is_left_to_the_meter_and_gives_the_scalers(site):
    site.build(1, family="spodes")
    hes = await site.start(collection="")
    assert (await hes.get(2, "7/1-0:94.7.4/2")).size == EASKLATER
    await asyncio.sleep(60)
    assert await hes.read(2, "7/1-0:94.7.4/2") == [[[-1, 30], [-1, 30], [-1, 32], [-1, 32]]]

    scalers = dict(await hes.read(2, "40160/0-100:160.0.1/3"))[bytes(Obis(1, 0, 99, 1, 0))]
    assert scalers == [None, [-1, 30], [-1, 30], [-1, 32], [-1, 32], [-1, 35], None, [0, 7]]
    assert await hes.read(2, "3/1-0:1.29.0/3") == [0, 30]


@pytest.mark.parametrize("answer", ["0102", "001107", "00010102020909"], ids=["busy", "no array", "garbled"])
async def test_a_profile_that_cannot_be_read_now_is_not_hammered_and_loses_nothing(site, answer):
    [meter] = site.build(1, days=0)
    await site.start(collection="")
    has_rows = lambda packet: starts("c401")(packet) and b"\x02\x06\x09\x0c" in packet.datagram.payload  # noqa: E731
    hit = site.disturb(has_rows, rewritten(lambda raw: raw[:3] + bytes.fromhex(answer)), times=1000)
    await until_local(site, 23)
    assert 3 <= len(hit) <= 12

    site.lab.line.interference = None
    await until_local(site, 0)
    assert await cached_rows(await site.connect(), 2, LOAD) == own_rows(meter.instrument.profiles[0])


@pytest.mark.parametrize("priorities", ["true", "false"])
@pytest.mark.slow
async def test_a_meter_with_a_backlog_does_not_hold_up_those_that_are_merely_due(site, priorities):
    meters = site.build(24, days=60)
    current, returning = meters[:8], meters[12:]
    for meter in meters[8:]:
        site.lab.line.stations.pop(meter.mac)
    await site.lab.start()
    await site.start_daemon(wired="", collection=f"priorities = {priorities}")
    await until_local(site, 17, 55)
    for meter in returning:
        site.lab.modem.network.power_changed(meter)

    await until_local(site, 18, 6)

    hes = await site.connect()
    listed, six = await hes.extended(), site.clock.now() // HOUR * HOUR
    assert all(listed[meter.name].profile_range[1] == six for meter in current)
    assert all(0 < listed[meter.name].profile_range[1] < six - DAY for meter in returning)


async def test_dead_meters_that_owe_an_earlier_run_go_after_the_living(site):
    meters = site.build(52, days=1)
    await site.start(collection="")
    await until_local(site, 23, 50)
    for meter in meters[:48]:
        meter.receive = lambda _: []
    await site.stop_daemon()
    await until_local(site, 5, 52)
    await site.start_daemon(collection="")

    await until_local(site, 6, 3)

    listed, six = await (await site.connect()).extended(), site.clock.now() // HOUR * HOUR
    assert all(listed[meter.name].profile_range[1] == six for meter in meters[48:])


@pytest.mark.parametrize(("attribute", "code"), [(2, 3), (3, 13), (3, 250)])
async def test_a_profile_that_the_meter_will_not_give_ends_in_its_error(site, attribute, code):
    def refuse(*_):
        raise AccessError(code)

    [meter] = site.build(1)
    meter.objects.find(7, Obis(1, 0, 99, 1, 0)).attributes[attribute] = Attribute(refuse, select=refuse)
    hes = await site.start()
    assert (await hes.get(2, PROFILE)).size == EASKLATER
    await asyncio.sleep(300)
    site.sniffed.clear()

    assert (await hes.get(2, PROFILE)).codes == [code]
    await asyncio.sleep(300)
    assert site.sent_to(meter) == []


async def test_a_profile_that_a_head_end_waits_for_comes_ahead_of_the_first_collection(site):
    site.build(20, days=7)
    await site.lab.start()
    await site.start_daemon(collection="")
    await asyncio.sleep(60)
    hes, now = await site.connect(), site.clock.now()
    device_id = await hes.id_of(site.lab.households[0])

    async def served():
        return (await hes.get(device_id, PROFILE, select=between(now - 6 * HOUR, now))).size > 0

    assert not await served()
    await until(served, within=45, step=1)


async def test_scalers_come_from_each_meter_even_within_one_make(site):
    usual, *_, odd = site.build(4)
    odd.objects.find(3, ENERGY.obis).attributes[3] = constant(axdr.decode(bytes.fromhex("02020FFF161E")))
    hes = await site.start(collection="")
    for meter, scaler in ((usual, 0), (odd, -1)):
        scalers = dict(await hes.read(await hes.id_of(meter), "40160/0-100:160.0.1/3"))
        assert scalers[bytes(Obis(1, 0, 99, 1, 0))][2] == [scaler, 30]


async def test_a_first_backfill_comes_in_windows_however_long_the_empty_time_before_it(site):
    [meter] = site.build(1, days=20)
    await site.start(collection="")
    blocks = [int.from_bytes(payload[4:8]) for payload in site.sent_by(meter) if payload.startswith(b"\xc4\x02")]
    assert len(blocks) > 30 > 20 > max(blocks)
