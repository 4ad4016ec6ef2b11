"""python -m tests.released NAME: keeps a database that this version has written, for later ones to open."""

import asyncio
import json
import sys
import tempfile
from pathlib import Path

from tests.released import unit
from tests.support import dlms_door
from tests.support.collection import DAY, HOUR
from tests.support.hes import DISCONNECT
from tests.support.mdc import Recipient
from tests.support.site import Site, rare_chores
from tests.support.virtual_time import VirtualLoop
from tests.support.web import log_in

CHANGES = {
    "/tasks/create": {"name": "voltages", "what": "instantaneous", "every": "6h", "priority": "high"},
    "/tasks/delete": {"name": "billing"},
    "/tasks/priorities": {"state": "off"},
    "/firmware/threshold": {"threshold": 9},
    "/firmware/schedule/add": {"names": "XYZ??????????", "url": "http://127.0.0.1:9/image.bin"},
    "/firmware/pause": {},
    "/network/lists/add": {"list": "deny", "nodes": ["02:00:00:00:99:99"]},
    "/settings/access/rules": {"failures": 7},
}


async def write(site, target):
    meters, mdc = unit.build(site), Recipient(site.clock)
    await dlms_door.give_own_keys(site)
    await mdc.start()
    hes = await site.start(**unit.configuration(mdc))
    admin = await log_in(site)
    for path, fields in CHANGES.items():
        reply = await admin.call(path, **fields)
        assert reply.status == 200, reply.text
    assert (await hes.action(await hes.id_of(meters[0]), DISCONNECT)).codes == [0]
    site.lab.set_cover(meters[0], True)
    head_end = await dlms_door.associate(site)
    await head_end.release()
    await asyncio.sleep(DAY + 2 * HOUR)
    facts = {
        "time": int(site.clock.now()),
        "token": admin.token,
        "title": site.title.hex(),
        "counter": head_end.counter,
    }
    facts["seen"] = await unit.seen(site, admin)
    await site.close()
    await mdc.stop()
    unit.copy(site.folder / "state", target)
    (target / "facts.json").write_text(json.dumps(facts, indent=1) + "\n")


async def main(target):
    with tempfile.TemporaryDirectory() as folder, rare_chores():
        await write(Site(Path(folder)), target)


if len(sys.argv) != 2 or (unit.FORMATS / sys.argv[1]).exists():
    sys.exit("name a format that is not kept yet")
with asyncio.Runner(loop_factory=VirtualLoop) as runner:
    runner.run(main(unit.FORMATS / sys.argv[1]))
