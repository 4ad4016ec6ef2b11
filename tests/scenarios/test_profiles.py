"""The acceptance scenarios about collected profiles."""

import asyncio
import random

import pytest

from dcu.dlms.data import boolean, octets, structure, u32, u64
from dcu.dlms.selection import CLOCK_COLUMN, ByRange, Column
from dcu.dlms.timestamp import DateTime
from tests.support.collection import DAY, HOUR, LOAD, LOG, PROFILES, between, cached_rows, own_rows, profile_range, unix
from tests.support.hes import CACHE, EXTENDED_LIST, INFORMATION, MEDIA, METER_LIST, PROFILE, plain
from tests.support.virtual_time import elapsed_since, monotonic

pytestmark = pytest.mark.usefixtures("many_days")

EASKLATER = -11


async def test_dcsap07_start_of_meter_profile_download(site):
    site.build(3, days=10)
    hes = await site.start(extra='[[tasks]]\nname = "logs"\nwhat = "events"\nevery = "day"')
    ids = {meter: await hes.id_of(meter) for meter in site.lab.households}

    for device_id in ids.values():
        assert (await hes.get(device_id, f"{LOAD}/3")).size == EASKLATER
    await asyncio.sleep(9 * 60)

    for meter, device_id in ids.items():
        profile, now = meter.instrument.profiles[0], site.clock.now()
        columns = [Column.from_data(column) for column in (await hes.get(device_id, f"{LOAD}/3")).value.value]
        assert columns == [CLOCK_COLUMN, *profile.columns]
        last_week = [row for row in own_rows(profile) if row[0] >= now - 7 * DAY]
        assert await cached_rows(hes, device_id, LOAD, between(now - 7 * DAY, now)) == last_week[:64]
        assert await cached_rows(hes, device_id, LOG) == own_rows(meter.model.logs[0])

    await asyncio.sleep(6 * HOUR)

    hes = await site.connect()
    now, extended = site.clock.now(), await hes.extended()
    for meter, device_id in ids.items():
        recent = await cached_rows(hes, device_id, LOAD, between(now - 6 * HOUR, now))
        assert recent == [row for row in own_rows(meter.instrument.profiles[0]) if row[0] >= now - 6 * HOUR] != []
        entry, member = extended[meter.name], site.lab.modem.network.members[meter.mac]
        assert (entry.mac, entry.plc_address, entry.topology) == (site.lab.mac_of(meter), member.address, [0, 0])
        assert entry.medium == MEDIA[site.plc]
        assert (entry.family, entry.profile_range) == (b"energa", profile_range(meter.instrument.profiles[0]))


async def test_dcsap09_the_cache_setting_belongs_to_one_session(site):
    first = await site.start(collection="")
    second, l1 = await site.connect(), site.lab.households[0]
    assert (await second.set(0, CACHE, boolean(False))).codes == [0]
    assert await first.read(0, METER_LIST) == await second.read(0, METER_LIST)
    device_id, now = await first.id_of(l1), site.clock.now()
    wanted = between(now - 6 * HOUR, now - HOUR)

    site.sniffed.clear()
    cached, direct = await asyncio.gather(*(hes.get(device_id, PROFILE, select=wanted) for hes in (first, second)))
    expected = [row for row in own_rows(l1.instrument.profiles[0]) if now - 6 * HOUR <= row[0] <= now - HOUR]
    for reply in (cached, direct):
        assert [[DateTime.decode(time).unix(), *cells] for time, *cells in plain(reply.value)] == expected != []
    assert len(site.sent_to(l1)) == 1

    await site.lab.set_power(l1, False)
    began = monotonic()
    again, waiting = (hes.get(device_id, PROFILE, select=wanted) for hes in (first, second))
    assert (await again).payload == cached.payload
    assert not waiting.done()
    assert (await waiting).size == -5
    assert round(elapsed_since(began)) == 600


async def test_dcsap22_limiting_the_extended_list(site):
    hes = await site.start(meters=3, collection="")
    await site.switch_off(site.lab.households[0])

    async def extended(seq=0, mask=0x3FFFF, most=0, profile="0100630100FF"):
        return await hes.read(
            0, EXTENDED_LIST, structure(u64(seq), u32(mask), u32(most), octets(bytes.fromhex(profile)))
        )

    _, everything = await hes.read(0, EXTENDED_LIST)
    assert len(everything) == 4
    meters = [site.lab.meters[entry[4].decode()] for entry in everything]
    assert [entry[12] for entry in everything] == [profile_range(meter.instrument.profiles[0]) for meter in meters]

    assert await extended(seq=everything[1][0]) == [0x3FFFF, everything[2:]]
    assert await extended(mask=0xFFFFFFFF) == [0x3FFFF, everything]
    for mask in (0x1F7B, random.Random(22).getrandbits(32)):
        chosen = [[field for bit, field in enumerate(entry) if mask >> bit & 1] for entry in everything]
        assert await extended(mask=mask) == [mask & 0x3FFFF, chosen]
    assert await extended(most=2) == [0x3FFFF, everything[:2]]

    _, daily = await extended(profile="0100630200FF")
    assert [entry[12] for entry in daily] == [profile_range(meter.instrument.profiles[1]) for meter in meters]
    assert all(one[12] != other[12] and one[12][2] == DAY for one, other in zip(daily, everything, strict=True))


async def test_dcsap33_deleting_a_meters_profiles(site):
    hes = await site.start(collection="")
    l1, l2 = site.lab.households
    device_id = await hes.id_of(l1)

    own = [*l1.instrument.profiles, *l1.model.logs.values()]
    listed = await hes.read(device_id, PROFILES)
    assert {entry[0] for entry in listed} == {bytes(profile.obis) for profile in own}
    oldest, newest, period = profile_range(own[0])
    assert [bytes(own[0].obis), period, oldest, newest, len(own[0].rows)] in listed

    assert (await hes.action(device_id, f"{INFORMATION}/3")).codes == [0]

    for wait in (0, 120):
        await asyncio.sleep(wait)
        assert await hes.read(device_id, PROFILES) == []
    assert await hes.read(await hes.id_of(l2), PROFILES) != []


async def test_dcsap40_time_stamps_in_queries(site):
    hes = await site.start(collection="")
    device_id = await hes.id_of(site.lab.households[0])
    t1 = int(site.clock.now()) // HOUR * HOUR - 3 * HOUR
    t0 = t1 - 20 * HOUR

    def bound(time, hours, deviation, dst):
        return octets(DateTime.at(time + hours * HOUR)._replace(deviation=deviation, status=0x80 * dst).encode())

    for start, end in [
        ((0, 0, 0), (0, 0, 0)),
        ((2, 120, 1), (2, 120, 1)),
        ((1, 60, 0), (2, 120, 1)),
        ((2, 120, 1), (1, 60, 0)),
        ((-3, -180, 0), (8, 480, 1)),  # the scenario says 6 hours, which does not fit its own 480 minutes
    ]:
        rows = await hes.read(device_id, PROFILE, ByRange(bound(t0, *start), bound(t1, *end)).to_selection())
        assert [unix(row[0]) for row in rows] == list(range(t0, t1 + 1, HOUR))
