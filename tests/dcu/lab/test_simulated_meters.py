import asyncio
import statistics
from datetime import UTC, datetime

import pytest

from dcu.dlms import axdr
from dcu.dlms.data import array, enum, i8, octets, structure, u16, u32
from dcu.dlms.obis import Obis
from dcu.dlms.selection import ByEntry, ByRange, Column
from dcu.dlms.services import Service
from dcu.dlms.timestamp import DateTime
from dcu.lab.substation import Plan, Substation
from dcu.lab.supply import RelayState
from plc.emulator.line import INSTANT
from tests.support.hes import CLOCK, DISCONNECT, ENERGY, PROFILE, RECONNECT, item, plain
from tests.support.virtual_time import VirtualClock

DAILY, LIMITER = "7/1-0:99.2.0/2", "71/0-0:17.0.1"


class Bench:
    """Reaches the meters directly."""

    def __init__(self, folder, meters=1, days=7, start=None, seed=0):
        self.clock = VirtualClock(start.timestamp()) if start else VirtualClock()
        self.plan = Plan(meters, int(self.clock.now()) - days * 86400, seed)
        self.lab = Substation(folder, self.plan, INSTANT, self.clock)
        self.meter = self.lab.households[0]

    def read(self, target, select=None, meter=None):
        result = (meter or self.meter).carry_out(int(self.clock.now()), Service.GET, item(target, select=select))
        return plain(axdr.decode(result.data)) if result.data else result.code

    def command(self, service, target, value):
        time, command = int(self.clock.now()), item(target, value)
        self.meter.on_command(time, service, command)
        return self.meter.carry_out(time, service, command).code

    def stamp(self, seconds_from_now=0):
        return octets(DateTime.at(self.clock.now() + seconds_from_now).encode())

    def events(self, log):
        return [code for _, code in self.read(f"7/0-0:99.98.{log}/2")]


def hours(rows):
    return [DateTime.decode(row[0]).hour for row in rows]


async def test_households_look_like_households(tmp_path):
    bench = Bench(tmp_path, meters=40, days=14)
    profiles = [bench.read(PROFILE, meter=meter) for meter in bench.lab.households]
    by_hour = {hour: [] for hour in range(24)}
    for rows in profiles:
        assert 2_000 < (rows[-1][2] - rows[0][2]) / 14 < 20_000
        for hour, before, after in zip(hours(rows[1:]), rows, rows[1:], strict=False):
            by_hour[hour].append(after[2] - before[2])
            assert after[3] == before[3] or 6 <= hour <= 19

    assert min(map(min, by_hour.values())) >= 0
    assert statistics.mean(by_hour[20]) > 2.5 * statistics.mean(by_hour[4])
    assert 1 <= sum(rows[-1][3] > 0 for rows in profiles) <= 12
    assert 220 <= bench.read("3/1-0:32.7.0/2") / 10 <= 240
    assert bench.read(ENERGY) == bench.read("3/1-0:1.8.1/2") + bench.read("3/1-0:1.8.2/2")


async def test_the_balancing_meter_measures_the_households_and_the_cable(tmp_path):
    def net(meter):
        rows = bench.read(DAILY, meter=meter)
        return rows[-1][2] - rows[0][2] - (rows[-1][5] - rows[0][5])

    bench = Bench(tmp_path, meters=20)
    assert 1.02 < net(bench.lab.balancing) / sum(map(net, bench.lab.households)) < 1.06


async def test_profiles_by_range_entry_and_column(tmp_path):
    bench = Bench(tmp_path)
    rows, energy = bench.read(PROFILE), Column(3, Obis(1, 0, 1, 8, 0))
    assert len(rows) == 7 * 24

    by_range = ByRange(octets(rows[5][0]), octets(rows[7][0]), (energy,))
    assert bench.read(PROFILE, by_range.to_selection()) == [[row[2]] for row in rows[5:8]]
    assert bench.read(PROFILE, ByEntry(2, 3, 2, 3).to_selection()) == [row[1:3] for row in rows[1:3]]
    assert bench.read(PROFILE, ByRange(bench.stamp(3600), bench.stamp(7200)).to_selection()) == []
    assert bench.read(PROFILE, by_range._replace(columns=(Column(1, energy.obis),)).to_selection()) == 12


@pytest.mark.parametrize(("day", "expected"), [((3, 29), [0, 1, 3, 4, 5]), ((10, 25), [0, 1, 2, 2, 3])])
async def test_daylight_saving(tmp_path, day, expected):
    bench = Bench(tmp_path, days=1, start=datetime(2026, *day, 20, 30, tzinfo=UTC))
    rows = bench.read(PROFILE)
    midnight = hours(rows).index(0)
    assert hours(rows)[midnight : midnight + 5] == expected
    assert hours(bench.read(DAILY)) == [0]


async def test_an_outage_leaves_a_gap_a_flag_and_two_events(tmp_path):
    bench = Bench(tmp_path, days=1)
    before = bench.read(ENERGY)
    await bench.lab.set_power(bench.meter, False)
    await asyncio.sleep(3 * 3600)
    bench.meter.set_power(int(bench.clock.now()), True)
    assert bench.read(ENERGY) == before
    await asyncio.sleep(2 * 3600)

    rows = bench.read(PROFILE)[-3:]
    assert (hours(rows), [row[1] for row in rows]) == ([12, 16, 17], [0, 0x80, 0])
    assert bench.events(0) == [2, 1, 2]


async def test_a_clock_set_back_repeats_rows(tmp_path):
    bench = Bench(tmp_path, days=1)
    assert bench.command(Service.SET, CLOCK, bench.stamp(-3600)) == 0
    await asyncio.sleep(3600)
    rows = bench.read(PROFILE)[-3:]
    assert (hours(rows), [row[1] for row in rows]) == ([11, 12, 12], [0, 0, 0x20])
    assert bench.events(0) == [2, 4, 5]


async def test_the_limiter_trips_the_relay_which_stops_the_energy(tmp_path):
    bench = Bench(tmp_path, start=datetime(2026, 1, 5, 18, 1, tzinfo=UTC))
    assert bench.command(Service.SET, f"{LIMITER}/5", u32(10)) == 0
    assert bench.command(Service.SET, f"{LIMITER}/8", structure(u16(1), bench.stamp(600), u32(3600))) == 0
    await asyncio.sleep(600)
    assert bench.meter.instrument.relay.state is RelayState.CONNECTED
    await asyncio.sleep(80)
    assert (bench.read("70/0-0:96.3.10/3"), bench.read(f"{LIMITER}/3")) == (RelayState.READY, 10)

    tripped = bench.read(ENERGY)
    await asyncio.sleep(7200)
    assert bench.command(Service.ACTION, RECONNECT, i8(0)) == 0
    assert (bench.read(ENERGY), bench.read("70/0-0:96.3.10/2")) == (tripped, False)

    for method in (DISCONNECT, RECONNECT):
        bench.command(Service.ACTION, method, i8(0))
    await asyncio.sleep(3600)
    assert bench.read(ENERGY) > tripped
    assert bench.events(2) == [64, 62, 63]
    assert bench.command(Service.SET, "70/0-0:96.3.10/4", enum(0)) == 0
    assert bench.command(Service.ACTION, DISCONNECT, i8(0)) == 3


async def test_a_calendar_becomes_active_on_time_and_only_if_it_is_whole(tmp_path):
    def days(day_id):
        return array([structure(i8(day_id), array([structure(octets(bytes(4)), octets(bytes(6)), u16(3))]))])

    bench = Bench(tmp_path)
    assert bench.command(Service.SET, "20/0-0:13.0.0/9", array([u16(1)])) == 12
    bench.command(Service.SET, "20/0-0:13.0.0/9", days(7))
    assert bench.command(Service.ACTION, "20/0-0:13.0.0/1", i8(0)) == 250

    bench.command(Service.SET, "20/0-0:13.0.0/9", days(1))
    bench.command(Service.SET, "20/0-0:13.0.0/10", bench.stamp(3600))
    await asyncio.sleep(3500)
    assert bench.read("3/1-0:1.8.3/2") == 0
    await asyncio.sleep(86400)
    assert bench.read("3/1-0:1.8.3/2") > 0


async def test_a_lab_that_starts_again_has_the_same_past_however_often_it_was_read(tmp_path):
    bench = Bench(tmp_path, meters=3)
    steps = [(Service.SET, CLOCK, bench.stamp(-500)), (Service.SET, f"{LIMITER}/4", u32(300))]
    for step in [*steps, *[(Service.ACTION, method, i8(0)) for method in (DISCONNECT, RECONNECT)]]:
        bench.command(*step)
        for _ in range(40):
            await asyncio.sleep(777)
            bench.read(ENERGY, meter=bench.lab.balancing)
            bench.read(ENERGY)
    await bench.lab.set_power(bench.lab.households[1], False)
    with (tmp_path / "lab-journal.jsonl").open("a") as journal:
        journal.write('\n{"time": 17')

    again = Substation(tmp_path, bench.plan, INSTANT, bench.clock)

    for name, meter in again.meters.items():
        for target in (PROFILE, ENERGY, CLOCK, "7/0-0:99.98.2/2"):
            assert bench.read(target, meter=meter) == bench.read(target, meter=bench.lab.meters[name])
    assert [meter.powered for meter in again.households] == [True, False, True]
