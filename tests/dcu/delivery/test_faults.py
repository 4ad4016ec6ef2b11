"""Delivery when the head-end, the disk or a clock misbehaves."""

import asyncio
import contextlib
import random
import shutil
import socket
from itertools import pairwise
from unittest import mock

import pytest

from dcu.dlms.obis import Obis
from dcu.doctor import delivery as doctor
from dcu.doctor.findings import Level, Patient
from dcu.events.reasons import Reason
from dcu.lab.receiver import reset
from dcu.recovery.owner import Owner
from dcu.store import chunks
from dcu.store.database import RESTORED
from dcu.store.events import Filter
from tests.scenarios.test_erm_collection import task
from tests.support import host
from tests.support import mdc as receiving
from tests.support.collection import DAY, HOUR, LOAD, LOG, own_rows
from tests.support.mdc import households, stored
from tests.support.virtual_time import until
from tests.support.web import WEB, log_in, start_bare

pytestmark = pytest.mark.usefixtures("many_days")
cabinet, mdc = host.cabinet, receiving.mdc

MODES = pytest.mark.parametrize("mode", ["confirm = true", "confirm = false"])


async def hang_up(writer):
    reset(writer)
    return True


async def stall(_):
    await asyncio.sleep(900)


async def talk_http(writer):
    writer.write(b"HTTP/1.1 400 Bad Request\r\n\r\n")
    return True


async def answer_in_clear(writer):
    writer.write(bytes.fromhex("0001 0066 0001 0006 10 40000001 00"))
    return True


def parts_of(site):
    return site.daemon.web.parts


async def told(site):
    events = await parts_of(site).events.walk(Filter(reasons=[Reason.DELIVERY]))
    return [(event.status, event.comment.decode()) for event in events]


@pytest.mark.parametrize(
    ("mode", "seed"),
    [("confirm = true", 0)]
    + [
        pytest.param(f"confirm = {on}", n, marks=pytest.mark.full_size) for on in ("true", "false") for n in range(1, 6)
    ],
)
async def test_through_outages_and_power_cuts_the_head_end_ends_with_exactly_what_is_stored(site, mdc, mode, seed):
    dice = random.Random(f"{mode}{seed}")
    meters = households(site, 2, days=1, family="mixed")
    tasks = task("load", "30m", priority='"high"') + task("events", "1h") + task("daily", "day")
    configuration = {"wired": "", "extra": mdc.section(f"{mode}\nmax_pdu = 600") + tasks}
    await site.start(**configuration)

    async def now_and_then(writer):
        return dice.random() < 0.3 and await dice.choice([hang_up, talk_http, stall])(writer)

    async def outage():
        await mdc.stop()
        await asyncio.sleep(dice.uniform(0, 2 * HOUR))
        await mdc.start()

    async def power_cut():
        count = len(mdc.log)
        await until(lambda: len(mdc.log) > count, 3 * HOUR, step=dice.choice([5, 20]))
        await site.stop_dead()
        await asyncio.sleep(dice.uniform(0, HOUR))
        await site.start_daemon(**configuration)

    async def meter_clock_steps():
        dice.choice(meters).instrument.clock.offset += dice.choice([-2, 2]) * HOUR

    async def our_clock_steps():
        site.clock.offset += steps.pop() * HOUR

    mdc.fault, steps = now_and_then, [-1, 3]
    for mishap in dice.sample([outage, power_cut] * 3 + [meter_clock_steps, our_clock_steps] * 2, 10):
        await mishap()
        await asyncio.sleep(dice.uniform(0, HOUR))
    mdc.fault = None
    await asyncio.sleep(2 * HOUR - site.clock.now() % HOUR + 1500)

    assert mdc.has_exactly(stored(site)) < sum(len(one.rows) for one in mdc.pushes)
    assert max(len(frame.apdu) for frame in mdc.frames) <= 600


@MODES
@pytest.mark.parametrize("fault", [hang_up, stall, talk_http, answer_in_clear])
async def test_an_alarm_waits_until_the_head_end_really_has_it(site, mdc, mode, fault):
    async def refusing(writer):
        await fault(writer)
        return True

    await start_bare(site, WEB + mdc.section(mode))
    await asyncio.sleep(60)
    mdc.fault, courier = refusing, parts_of(site).courier

    parts_of(site).events.record(Reason.TAMPER, 1, b"top")
    await asyncio.sleep(400)
    assert courier.problem and len(courier.alarms) == 1 and mdc.connections < 30

    mdc.fault = None
    await until(lambda: not courier.alarms, 200, step=5)
    assert [alarm.comment for alarm in mdc.alarms] == [b"top"] and not courier.problem
    assert [status for status, _ in await told(site)] == [0, 1]


@pytest.mark.parametrize("reads", [0, 100])
async def test_without_confirmations_a_close_with_data_unread_is_no_receipt(site, mdc, reads):
    listener = socket.create_server(("127.0.0.1", 0))
    listener.setblocking(False)
    await start_bare(site, WEB + f'[delivery]\nto = "127.0.0.1:{listener.getsockname()[1]}"\nconfirm = false')
    parts_of(site).events.record(Reason.TAMPER, 1, bytes(200))

    with listener:
        for _ in range(4):
            with (await asyncio.get_running_loop().sock_accept(listener))[0] as connection:
                await asyncio.sleep(reads and 1)
                with contextlib.suppress(BlockingIOError):
                    connection.recv(reads)
    await asyncio.sleep(1)

    assert len(parts_of(site).courier.alarms) == 1


async def test_alarms_outlast_a_power_cut_and_overtake_a_backlog(site, mdc):
    households(site, 1, days=5)
    await mdc.stop()
    configuration = {"wired": "", "extra": WEB + mdc.section("max_pdu = 512") + task("load", "once")}
    await site.start(**configuration)
    parts_of(site).events.record(Reason.POWER_FAIL, 1)
    await asyncio.sleep(5)
    await site.stop_dead()

    async def slow(_):
        await asyncio.sleep(1)

    mdc.fault = slow
    await mdc.start()
    with mock.patch("dcu.delivery.connection._CONFIRMED_WINDOW", 1000):
        await site.start_daemon(**configuration)
        await until(lambda: len(mdc.pushes) == 2)
        parts_of(site).events.record(Reason.TAMPER, 1)
        await asyncio.sleep(60)

    places = [mdc.log.index(alarm) for alarm in mdc.alarms]
    assert [alarm.reason for alarm in mdc.alarms] == [b"power_fail", b"tamper"]
    assert places[0] == 0 and places[1] < 8 < len(mdc.log)
    [meter] = site.lab.households
    assert mdc.times(meter, LOAD) == [row[0] for row in own_rows(meter.instrument.profiles[0])]


async def test_after_a_restore_repeats_are_recognised_and_no_alarm_number_is_given_twice(site, mdc):
    households(site)
    configuration = {"wired": "", "extra": WEB + mdc.section() + task("load", "1h")}
    state, copy = site.folder / "state", site.folder / "copy"
    await site.start(**configuration)
    shutil.copytree(state, copy, ignore=shutil.ignore_patterns("*.sock"))
    parts_of(site).events.record(Reason.TAMPER, 1)
    await asyncio.sleep(HOUR)

    await site.stop_daemon()
    shutil.rmtree(state)
    (copy.rename(state) / RESTORED).touch()
    await site.start_daemon(**configuration)
    parts_of(site).events.record(Reason.TAMPER, 0)
    await asyncio.sleep(300)

    assert mdc.has_exactly(stored(site)) < sum(len(one.rows) for one in mdc.pushes)
    assert len({one.concentrator for one in mdc.log}) == 1
    assert len({alarm.number for alarm in mdc.alarms}) == 2


async def test_with_a_failing_disk_an_alarm_goes_without_a_number_and_later_with_one(site, mdc):
    await start_bare(site, WEB + mdc.section())
    parts_of(site).events.record(Reason.TAMPER, 0)
    await asyncio.sleep(60)

    with site.failing_disk():
        parts_of(site).events.record(Reason.TAMPER, 1)
        await asyncio.sleep(100)
    await asyncio.sleep(100)

    assert [(alarm.status, alarm.number > 0) for alarm in mdc.alarms] == [(0, True), (1, False), (1, True)]


async def test_alarms_that_the_list_drops_meanwhile_raise_an_event(site, mdc):
    await mdc.stop()
    await start_bare(site, WEB + mdc.section('alarms = ["network"]'))
    with mock.patch("dcu.events.log.CAPACITY", 150):
        for number in range(160):
            parts_of(site).events.record(Reason.NETWORK, source=number)

    await mdc.start()
    await asyncio.sleep(60)

    assert (-1, f"{160 - len(mdc.alarms)} alarms were dropped before they were delivered") in await told(site)


async def test_what_is_too_long_for_one_message_goes_in_parts(site, mdc):
    households(site, 1, days=12, family="idis")
    await site.start(
        wired="", extra=WEB + mdc.section("max_pdu = 256") + task("billing", "once") + task("daily", "once")
    )
    parts_of(site).events.record(Reason.SECURITY, -1, comment := random.randbytes(1000))
    await asyncio.sleep(60)

    mdc.has_exactly(stored(site))
    assert [alarm.comment for alarm in mdc.alarms] == [comment]
    assert max(len(frame.apdu) for frame in mdc.frames) in range(250, 257)


@pytest.mark.parametrize("when", ["under way", "delivered", "switched off"])
async def test_a_row_that_comes_behind_the_mark_is_delivered_even_if_it_has_a_twin(site, mdc, when):
    async def slow(_):
        await asyncio.sleep(60)

    [meter] = households(site, 1, days=1, family="idis")
    mdc.fault, tasks = slow if when == "under way" else None, WEB + task("events", "day")
    await site.start(wired="", extra=mdc.section() + tasks)
    if when == "switched off":
        await site.stop_daemon()
        await site.start_daemon(wired="", extra=tasks)
    cache = parts_of(site).cache
    profile = cache.find(1, Obis.parse(LOG[2:]))
    [row] = chunks.between(cache.reader, profile.id)
    assert bool(mdc.log) == (when != "under way")

    await cache.add(profile, [row, row])
    await cache.add(profile, [row._replace(time=row.time - 5, encoded=row.encoded[:-1] + b"\x63")])
    if when == "switched off":
        await cache.flush()
        await site.stop_dead()
        await site.start_daemon(wired="", extra=mdc.section() + tasks)
    await asyncio.sleep(600)

    assert sorted(raw[-1] for _, raw in mdc.kept()[meter.name, LOG]) == [row.encoded[-1]] * 2 + [0x63]
    count = len(mdc.log)
    await parts_of(site).cache.add(parts_of(site).cache.find(1, profile.obis), [row, row])
    await asyncio.sleep(600)
    assert len(mdc.log) == count


async def test_rows_that_retention_drops_before_delivery_raise_one_event(site, mdc):
    [meter] = households(site, 1, days=1)
    await mdc.stop()
    await site.start(wired="", extra=WEB + mdc.section() + task("load", "day") + '[retention]\nload = "1d"')
    site.clock.offset += 4 * DAY
    await asyncio.sleep(8 * HOUR)
    lost = (-1, f"task 'load': rows of {meter.name} were dropped before they were delivered")
    assert (await told(site)).count(lost) == 1

    await mdc.start()
    await asyncio.sleep(400)

    mdc.has_exactly(stored(site))
    assert (await told(site)).count(lost) == 1


async def test_a_deleted_meters_rows_are_still_delivered_unless_they_were_deleted_too(site, mdc):
    unlisted, emptied = households(site, 2)
    await mdc.stop()
    await site.start(wired="", extra=WEB + mdc.section() + task("load", "once"))
    parts = parts_of(site)
    await site.lab.set_power(unlisted, False)
    parts.fleet.delete(parts.registry.named(unlisted.name))
    await parts.profiles.delete(parts.registry.named(emptied.name))

    await mdc.start()
    await asyncio.sleep(400)

    assert mdc.has_exactly(stored(site)) == 24
    assert (-1, f"task 'load': rows of {emptied.name} were dropped before they were delivered") in await told(site)


async def test_a_task_goes_on_where_it_left_off_and_a_new_one_of_its_name_begins_afresh(site, mdc):
    [meter] = households(site, 1, days=1)
    configuration = {"wired": "", "extra": WEB + mdc.section() + task("load", "1h")}
    await site.start(**configuration)
    web = await log_in(site)

    assert (
        "Not delivered" in (await web.post("/tasks/deliver", name="load", state="off", _page="/tasks/delivery")).words
    )
    await site.stop_daemon()
    await site.start_daemon(**configuration)
    await asyncio.sleep(2 * HOUR)
    assert len(mdc.times(meter, LOAD)) == 24
    await web.post("/tasks/deliver", name="load", state="on")
    await asyncio.sleep(10)
    assert [later - earlier for earlier, later in pairwise(mdc.times(meter, LOAD))] == [HOUR] * 25

    mdc.log.clear()
    await web.post("/tasks/delete", name="load")
    await web.post("/tasks/create", name="load", what="load", every="once", window="3h")
    await web.post("/tasks/create", name="quiet", what="load", every="1h", deliver="false")
    await asyncio.sleep(2 * HOUR)
    assert len(mdc.times(meter, LOAD)) == 3


async def test_the_state_shows_on_the_pages_in_the_metrics_and_to_the_doctor(site, mdc):
    async def findings():
        patient = Patient(parts_of(site).settings, Owner.of(site.folder), site.clock, mock.Mock(), quick=True)
        return [(finding.level, finding[1]) for finding in await doctor.delivery(patient)]

    households(site, 1, days=1)
    await mdc.stop()
    await site.start(wired="", extra=WEB + mdc.section() + task("load", "day"))
    await asyncio.sleep(900)
    web, cause = await log_in(site, "operator"), f"127.0.0.1:{mdc.port}: connection refused"

    assert f"Nothing can be delivered to {cause}." in (await web.get("/")).words
    assert "Task load 24 rows of 1 meter" in (await web.get("/tasks/delivery")).words
    assert 'dcu_delivery_waiting_rows{task="load"} 24\n' in (await web.get("/metrics")).text
    assert await findings() == [(Level.PROBLEM, f"nothing can be delivered to {cause}; rows waiting: 24, alarms: 0")]

    await mdc.start()
    await web.post("/tasks/delivery/retry")
    await asyncio.sleep(40)

    state = (await web.api("/tasks/delivery"))["delivery"]
    assert (state["state"], state["rows_waiting"]) == ("idle", 0) and site.clock.now() - state["last_delivery"] > 37
    assert "delivered" not in (await web.get("/")).words
    assert [level for level, _ in await findings()] == [Level.OK]


async def test_without_keys_nothing_is_sent_and_the_state_says_why(site):
    await (receiver := receiving.Recipient(site.clock)).start()
    await start_bare(site, WEB + receiver.section())
    parts_of(site).events.record(Reason.TAMPER, 1)
    await asyncio.sleep(100)

    assert "the concentrator has no" in parts_of(site).courier.problem and not receiver.connections
    await receiver.stop()
