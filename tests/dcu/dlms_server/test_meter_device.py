import asyncio
from datetime import timedelta, timezone

import pytest

from dcu.dlms import apdu
from dcu.dlms.data import octets
from dcu.dlms.obis import Obis
from dcu.dlms.selection import ByRange, Column
from dcu.dlms.services import Code, Request, Service
from dcu.dlms.timestamp import DateTime
from dcu.dlms_server.meter_device import TIMEOUT
from dcu.store.database import RESTORED
from tests.support.dlms_door import (
    KEY_TRANSFER,
    PUBLIC,
    READER,
    SAPS,
    STANDARD_LOG,
    Mdc,
    Refused,
    associate,
    key_transfer,
    restart_door,
    start_door,
)
from tests.support.hes import DISCONNECT, DISPLAY, ENERGY, NAME, PROFILE, item
from tests.support.security import COMMAND, events
from tests.support.site import starts
from tests.support.virtual_time import elapsed_since, monotonic

METER = 1002


async def test_a_range_is_whole_and_its_deviation_is_the_standards(site):
    [meter] = site.build(1, days=2, family="idis")
    await start_door(site)
    mdc = await associate(site, device=METER)
    start = int(site.clock.now()) // 3600 * 3600 - 30 * 3600
    wanted = list(range(start, start + 86401, 900))

    for zone in (timezone(timedelta(hours=2)), timezone(timedelta(hours=-5))):
        bounds = (octets(DateTime.at(time, zone).encode()) for time in (wanted[0], wanted[-1]))
        rows = await mdc.read(PROFILE, ByRange(*bounds).to_selection())
        assert [DateTime.decode(row[0]).unix() for row in rows] == wanted
    assert await mdc.get(PROFILE, ByRange(octets(b"x"), octets(b"y")).to_selection()) == Code.TYPE_UNMATCHED
    await mdc.release()

    reader = await associate(site, READER, METER)
    assert await reader.read(ENERGY) > 0
    await site.lab.set_power(meter, False)
    assert len(await reader.read(PROFILE)) >= 192


async def test_a_meters_keys_and_passwords_are_out_of_reach(site):
    [meter] = site.build(1, days=1, family="idis")
    await start_door(site)
    mdc = await associate(site, device=METER)
    sent = len(site.sent_to(meter))
    transfer = key_transfer(meter.model.securities[1].master_key, encryption=bytes(16))
    for target in (KEY_TRANSFER, "1/0-0:43.0.0/2", "64/0-1:128.0.0/2", "15/0-0:40.0.1/2"):
        assert await mdc.action(target, transfer) == Code.READ_WRITE_DENIED
    assert await mdc.action(KEY_TRANSFER, key_transfer(encryption=bytes(16))) == Code.READ_WRITE_DENIED
    assert await mdc.set("15/0-0:40.0.0/7", octets("password")) == Code.READ_WRITE_DENIED
    assert len(site.sent_to(meter)) == sent
    assert await mdc.read(ENERGY) > 0


async def test_a_command_is_sent_once_and_recorded(site):
    hes = await start_door(site, meters=1)
    [meter] = site.lab.households
    mdc = await associate(site, device=METER)
    site.disturb(starts("c7"))
    assert await mdc.action(DISCONNECT) == Code.OTHER_REASON
    assert [raw[0] for raw in site.sent_to(meter)].count(0xC3) == 1
    [event] = await events(hes, COMMAND)
    assert event.comment.startswith(b"DLMS management at 127.0.0.1: " + meter.serial + b": action 70/")


async def test_no_command_takes_effect_before_its_counter_is_on_disk(site):
    await start_door(site, meters=1)
    mdc = await associate(site, device=METER)
    assert await mdc.set(DISPLAY, octets("before")) == 0
    with site.failing_disk():
        assert await mdc.set(DISPLAY, octets("after")) == Code.TEMPORARY_FAILURE
        assert await mdc.read(DISPLAY) == b"before"


async def test_a_silent_meter_holds_up_no_other_on_the_connection(site):
    await start_door(site, meters=1)
    await site.lab.set_power(site.lab.households[0], False)
    silent = await associate(site, device=METER)
    began = monotonic()
    silent.wire.send(1, METER, silent.context.seal(apdu.encode(Request(Service.GET, 0xC1, (item(ENERGY),)))))

    other = await Mdc(silent.wire, device=1001, counter=silent.counter).open()
    assert await other.read(ENERGY) > 0
    device, _, raw = await silent.wire.receive()
    assert (device, apdu.decode(silent.context.open(raw).plain).results[0].code) == (METER, Code.TEMPORARY_FAILURE)
    assert TIMEOUT <= elapsed_since(began) < TIMEOUT + 1


async def test_a_meter_that_comes_after_a_restore_has_a_lasting_address(site):
    _, newcomer = site.build(2, days=1)
    await site.lab.set_power(newcomer, False)
    await start_door(site)
    before = await (await associate(site, PUBLIC)).read(SAPS)
    await site.stop_daemon()
    (site.folder / "state" / RESTORED).touch()
    await restart_door(site)
    await site.lab.set_power(newcomer, True)
    assert await (await site.settle()).id_of(newcomer) > 20_000

    *known, [address, name] = await (await associate(site, PUBLIC)).read(SAPS)
    assert (known, name) == (before, newcomer.serial)
    await site.stop_dead()
    await restart_door(site)
    assert await (await associate(site, device=address)).read(NAME) == name


async def test_a_range_that_names_no_column_goes_by_the_clock(site):
    await start_door(site, meters=1)
    bounds = [octets(DateTime.at(site.clock.now() + seconds).encode()) for seconds in (-5 * 3600, 0)]
    by_clock, by_nothing = ByRange(*bounds), ByRange(*bounds, key=Column(0, Obis(0, 0, 0, 0, 0, 0), 0))
    for device, target in ((METER, PROFILE), (1, STANDARD_LOG)):
        mdc = await associate(site, device=device)
        assert (
            await mdc.read(target, by_nothing.to_selection()) == await mdc.read(target, by_clock.to_selection()) != []
        )


@pytest.mark.parametrize("cause", ["displaced", "new key"])
async def test_a_request_that_is_dropped_with_its_association_is_answered(site, cause):
    await start_door(site, meters=1)
    [meter] = site.lab.households
    await site.lab.set_power(meter, False)
    mdc = await associate(site, device=METER)
    waiting = asyncio.create_task(mdc.action(DISCONNECT))
    await asyncio.sleep(1)
    if cause == "displaced":
        await associate(site, device=METER, port="dlms_local")
    else:
        assert await (await associate(site)).action(KEY_TRANSFER, key_transfer(encryption=bytes(16))) == 0
    with pytest.raises(Refused, match="other-reason"):
        await asyncio.wait_for(waiting, 10)
