"""ERM Zapad's requirements on delivery, by their row numbers, as the head-end's receiver sees them."""

import asyncio
from datetime import datetime
from itertools import groupby, pairwise

import pytest

from dcu.dlms import apdu, axdr
from dcu.dlms.ciphering import Ciphered, Protection, Under
from dcu.dlms.obis import Obis
from tests.scenarios.test_erm_collection import BILLING, in_seconds, task
from tests.support import host
from tests.support import mdc as receiving
from tests.support.collection import DAILY, DAY, HOUR, LOAD, LOG, WARSAW, own_rows, unix, unlimited, until_local
from tests.support.hes import plain
from tests.support.host import start
from tests.support.mdc import Recipient, households, stored
from tests.support.virtual_time import until
from tests.support.web import WEB, log_in

pytestmark = pytest.mark.usefixtures("many_days")
cabinet, mdc = host.cabinet, receiving.mdc


@pytest.fixture
def plc():
    """Delivery begins at the cache, so one modem shows it all."""
    return "prime"


def load_times(meter, until=float("inf")):
    return [row[0] for row in own_rows(meter.instrument.profiles[0]) if row[0] <= until]


async def test_erm09_the_address_is_changed_in_the_web_ui(site, cabinet, mdc):
    await start(site, cabinet, extra=mdc.section() + WEB + cabinet.configuration)
    await (other := Recipient(site.clock)).start()
    web = await log_in(site)

    assert "not usable" in (await web.post("/tasks/delivery/destination", to="http://mdc")).problem
    page = await web.post("/tasks/delivery/destination", to=f"127.0.0.1:{other.port}", _page="/tasks/delivery")
    assert f"Head-end 127.0.0.1:{other.port}" in page.words
    await cabinet.contacts.set("top", True)
    await until(lambda: other.alarms, 5)

    await site.stop_dead()
    await start(site, cabinet, extra=mdc.section() + WEB + cabinet.configuration)
    await cabinet.contacts.set("top", False)
    await until(lambda: other.alarms[-1].status == 0, 5)
    assert mdc.log == []
    assert f"delivery destination: 127.0.0.1:{mdc.port} -> 127.0.0.1:{other.port}" in (
        await web.get("/events")
    ).text.replace("&gt;", ">")
    await other.stop()


async def test_erm10_its_own_alarms_are_pushed_at_once(site, cabinet, mdc):
    await start(site, cabinet, extra=mdc.section() + cabinet.configuration)
    await asyncio.sleep(600)

    for contact, reason, comment in (("top", b"tamper", b"top"), ("power_fail", b"power_fail", b"")):
        began = site.clock.now()
        await cabinet.contacts.set(contact, True)
        await asyncio.sleep(5)
        alarm = mdc.alarms[-1]
        assert (alarm.reason, alarm.status, alarm.comment, alarm.meter) == (reason, 1, comment, b"")
        assert alarm.at - began < 1 and abs(unix(alarm.time) - began) <= 1
    assert len(mdc.log) == 2


async def test_erm27_pushes_are_ciphered_data_notifications_to_client_102(site, mdc):
    households(site, 2)
    await site.start(wired="", extra=mdc.section() + task("load", "once") + task("daily", "once"))
    await asyncio.sleep(60)

    assert len(mdc.frames) > 2
    assert {(frame.source, frame.destination) for frame in mdc.frames} == {(1, 102)}
    assert {(frame.apdu[0], message.TAG) for frame, message in zip(mdc.frames, mdc.notifications, strict=True)} == {
        (0xDB, 0x0F)
    }
    ciphered = [Ciphered.decode(frame.apdu) for frame in mdc.frames]
    assert {(one.protection, one.under) for one in ciphered} == {(Protection.BOTH, Under.GLOBAL)}
    assert {later.counter - earlier.counter for earlier, later in pairwise(ciphered)} == {1}


async def test_erm35_a_manual_read_goes_to_the_head_end_too(site, mdc):
    [meter] = households(site, 1, days=12, family="idis")
    await site.start(wired="", extra=mdc.section() + WEB)
    web = await log_in(site, "operator")

    for kind in ("load", "daily", "billing"):
        days = {"profile": kind, "from": "2026-02-28", "to": "2026-03-01"}
        assert (await web.post(f"/meters/{meter.name}/read-range", **days)).message
        await asyncio.sleep(120)

    first, last = (datetime(2026, *day, tzinfo=WARSAW).timestamp() for day in ((2, 28), (3, 2)))
    for name, profile in zip(
        (LOAD, DAILY, BILLING), (*meter.instrument.profiles, meter.instrument.billing), strict=True
    ):
        assert mdc.times(meter, name, task="") == [row[0] for row in own_rows(profile) if first <= row[0] <= last] != []


@pytest.mark.parametrize(("switch", "order"), [("false", [LOAD, DAILY, BILLING]), ("true", [BILLING, DAILY, LOAD])])
async def test_erm42_and_43_results_arrive_in_order_of_priority_or_else_of_start(site, mdc, switch, order):
    households(site, 4, days=12, family="idis")
    steps = ("load", 120, "normal"), ("daily", 125, "high"), ("billing", 130, "very-high")
    tasks = "".join(
        task(
            what,
            "once",
            start=in_seconds(site, 1 + wait),
            priority=f'"{level}"',
            **({"window": '"2d"'} if what == "load" else {}),
        )
        for what, wait, level in steps
    )

    await site.start(wired="", collection=f"default_tasks = false\npriorities = {switch}", extra=mdc.section() + tasks)
    await asyncio.sleep(1200)

    assert [profile for profile, _ in groupby(one.profile for one in mdc.pushes)] == order
    assert len(mdc.kept()) == len(stored(site)) == 12


async def test_erm44_and_46_the_previous_day_arrives_unasked_by_five_past_midnight(site, mdc):
    meters = households(site, 3, days=2)
    meters[0].instrument.clock.offset = -28
    midnight = datetime(2026, 3, 11, tzinfo=WARSAW)
    tasks = task("load", "day", window='"1d"', start=midnight.isoformat())
    await site.start(
        wired="", extra=mdc.section() + tasks + task("load", "6h", name='"for the cache"', deliver="false")
    )
    assert mdc.log == []

    for day in range(2):
        await until_local(site, 0, 5)
        end = int(midnight.timestamp()) + day * DAY
        for meter in meters:
            assert mdc.times(meter, LOAD) == list(range(end - 23 * HOUR, end + 1, HOUR))
        assert all(0 < unix(message.time) - end < 300 for message in mdc.notifications)
        mdc.log.clear()
        mdc.notifications.clear()


async def test_erm45_a_month_gives_one_billing_row_and_logs_come_daily(site, mdc):
    site.clock.offset += datetime(2026, 1, 30, 12, tzinfo=WARSAW).timestamp() - site.clock.now()
    [meter] = households(site, 1, days=1, family="idis")
    await site.start(wired="", extra=mdc.section() + task("billing", "month") + task("events", "day"))
    await asyncio.sleep(60)
    mdc.log.clear()
    meter.set_power(int(site.clock.now()), False)
    meter.set_power(int(site.clock.now()) + 1, True)

    await until_local(site, 0, 5)
    assert [plain(axdr.decode(row))[1] for _, row in mdc.kept()[meter.name, LOG]] == [1, 2]
    assert mdc.times(meter, BILLING) == []

    await until_local(site, 0, 5)
    assert mdc.times(meter, BILLING) == [row[0] for row in own_rows(meter.instrument.billing)]
    assert len(mdc.times(meter, BILLING)) == 1 and len(mdc.times(meter, LOG)) == 2


async def test_erm47_a_deleted_task_delivers_nothing_further(site, mdc):
    households(site, 1, days=2)
    await mdc.stop()
    await site.start(wired="", extra=mdc.section() + WEB + task("load", "1h") + task("daily", "day"))
    web = await log_in(site)
    assert (await web.api("/tasks/delivery"))["delivery"]["tasks"]["load"] == {"rows": 48, "meters": 1}

    await web.post("/tasks/delete", name="load")
    await mdc.start()
    await asyncio.sleep(3 * HOUR)

    assert {one.task for one in mdc.pushes} == {"daily"}


async def test_erm48_an_absent_meter_holds_up_nobody_and_its_days_follow(site, mdc):
    away, other = households(site, 2, days=1)
    await site.start(wired="", extra=mdc.section() + task("load", "day"))
    await asyncio.sleep(60)
    before = mdc.times(away, LOAD)
    site.disturb(lambda packet: packet.mac == away.mac, times=10**6)
    for _ in range(4):
        await until_local(site, 0, 5)
        assert mdc.times(other, LOAD) == load_times(other)
    assert mdc.times(away, LOAD) == before

    site.lab.line.interference = None
    await asyncio.sleep(1800)

    assert mdc.times(away, LOAD) == load_times(away)


@pytest.mark.parametrize("days", [3, pytest.param(31, marks=pytest.mark.full_size)])
async def test_erm49_after_a_jump_of_the_clock_the_missed_periods_arrive_and_no_others(site, mdc, days):
    [meter] = households(site, 1, days=1)
    await site.start(wired="", extra=mdc.section() + task("load", "day"))
    await asyncio.sleep(60)

    site.clock.offset += days * DAY
    await asyncio.sleep(1200)

    assert mdc.times(meter, LOAD) == load_times(meter)
    assert len(load_times(meter)) == 24 * (days + 1)


@pytest.mark.parametrize(("day", "days_left"), [(13, 3), (11, 2)])
async def test_erm50_the_mark_advances_only_over_contiguous_data(site, mdc, day, days_left):
    first_run = datetime(2026, 3, 11, tzinfo=WARSAW)
    site.clock.offset += first_run.timestamp() + 60 - site.clock.now()
    [meter] = households(site, 1, days=1)
    await site.start(wired="", extra=mdc.section() + WEB + task("load", "73h", start=first_run.isoformat()))
    await asyncio.sleep(60)
    site.clock.offset += 3 * DAY
    mdc.log.clear()

    days = dict.fromkeys(("from", "to"), f"2026-03-{day}")
    assert (await (await log_in(site)).post(f"/meters/{meter.name}/read-range", **days)).message
    await asyncio.sleep(120)
    assert len(mdc.times(meter, LOAD, task="")) == 25 and mdc.times(meter, LOAD, task="load") == []

    await until_local(site, 1, 5)
    assert mdc.times(meter, LOAD, task="load") == load_times(meter)[-(24 * days_left + 1) :]


async def test_erm55_what_is_stored_equals_what_the_head_end_received(site, mdc):
    meter, *_ = households(site, 3, days=2, family="mixed")
    await site.start(wired="", collection="", extra=mdc.section() + task("instantaneous", "once"))
    await asyncio.sleep(120)

    assert mdc.has_exactly(stored(site)) == sum(len(one.rows) for one in mdc.pushes)
    hes = await unlimited(site)
    device = await hes.id_of(meter)
    pushed = next(one for one in mdc.pushes if (one.meter, one.profile) == (meter.name, LOAD))
    assert [pushed.columns, pushed.period] == [await hes.read(device, f"{LOAD}/{index}") for index in (3, 4)]
    class_id, obis, *_ = pushed.columns[2]
    assert pushed.scalers[2] == await hes.read(device, f"{class_id}/{Obis(*obis)}/3")
    assert pushed.concentrator == await hes.read(0, "1/0-0:42.0.0/2")


async def test_erm64_after_a_power_cut_a_five_minute_task_goes_on_with_one_meter_off(site, mdc):
    off, on = households(site, 2, days=1)
    configuration = {"wired": "", "extra": mdc.section() + task("instantaneous", "5m")}
    await site.start(**configuration)
    await site.lab.set_power(off, False)
    await asyncio.sleep(900)

    await site.stop_dead()
    await asyncio.sleep(120)
    await site.start_daemon(**configuration)
    restarted = site.clock.now()
    await until_local(site, 13, 4)

    mdc.has_exactly(stored(site))
    times = [time for time, _ in mdc.kept()[on.name, "7/0-100:160.1.0"] if time > restarted + 300]
    assert len(times) > 4 and {round((later - earlier) / 300) for earlier, later in pairwise(times)} == {1}


async def test_erm73_a_meters_notification_is_passed_on(site, mdc):
    [meter] = households(site, 1, days=1, family="idis")
    await site.start(wired="", extra=mdc.section())
    site.sniffed.clear()

    site.lab.set_cover(meter, True)
    [alarm] = await until(lambda: mdc.alarms, 10)

    assert (alarm.reason, alarm.meter) == (b"meter_alarm", meter.name.encode())
    assert alarm.data == site.clear_text(meter, site.sent_by(meter)[0], uplink=True)
    assert apdu.decode(alarm.data).TAG in (0x0F, 0xC2)
