"""What a released version has stored opens, whole, and the unit carries on from it."""

import asyncio
import json

import pytest

from dcu.store.schema import MIGRATIONS
from tests.released import unit
from tests.support import dlms_door
from tests.support.collection import HOUR
from tests.support.hes import ENERGY
from tests.support.mdc import Recipient
from tests.support.web import Client

KEPT = sorted(path.name for path in unit.FORMATS.iterdir())


def test_the_present_format_is_kept():
    assert str(len(MIGRATIONS)) in KEPT, f"run python -m tests.released {len(MIGRATIONS)}"


@pytest.mark.parametrize("name", KEPT)
async def test_it_opens_whole_and_carries_on(site, many_days, name):
    facts = json.loads((unit.FORMATS / name / "facts.json").read_text())
    expected, mdc = facts["seen"], Recipient(site.clock)
    unit.copy(unit.FORMATS / name, site.folder / "state")
    meters = unit.build(site)
    site.clock.offset += facts["time"] + 60 - site.clock.now()
    await mdc.start()

    await site.start_daemon(wired="", with_keys=False, **unit.configuration(mdc))
    admin = Client(site, "administrator")
    admin.token = facts["token"]
    found = await unit.seen(site, admin)
    assert found | {"events": found["events"][: len(expected["events"])]} == expected
    assert (await admin.log_in()).status == 303
    assert await dlms_door.counter_at(site) >= facts["counter"]
    await (await dlms_door.associate(site)).release()

    await site.lab.start()
    await asyncio.sleep(8 * HOUR)
    hes = await site.connect()
    assert {name: entry.device_id for name, entry in (await hes.meters()).items()} == expected["ids"]
    for meter in meters:
        assert await hes.read(expected["ids"][meter.name], ENERGY) > 0
    assert site.title.hex() == facts["title"]
    delivered = [time for push in mdc.pushes if push.task == "load" for time, _ in push.rows]
    assert delivered and min(delivered) > facts["time"] - 6 * HOUR
    await mdc.stop()
