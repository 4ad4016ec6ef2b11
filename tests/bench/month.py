"""Memory over a month of collection, pages, head-end sessions and outages, with 20 meters in virtual time."""

import asyncio
import gc
import itertools
import sys

from tests.bench.collection import new_site
from tests.bench.figure import Figure
from tests.bench.units import resident
from tests.support import dlms_door
from tests.support.collection import DAY, between, until_local
from tests.support.hes import NAME, PROFILE, Hes
from tests.support.virtual_time import VirtualLoop
from tests.support.web import WEB, log_in, quick_hashes

METERS, WARM_UP, DAYS = 20, 4, 31
_NOT_THE_DAEMON = ("dcu.lab", "plc.emulator", "tests.")


def objects_size():
    """Of all that the modules and the event loop lead to, except through the lab or the benchmark."""
    gc.collect()
    waiting, seen, size = [sys.modules, asyncio.get_running_loop(), *asyncio.all_tasks()], set(), 0
    while waiting:
        one = waiting.pop()
        if id(one) not in seen and not str(type(one).__module__).startswith(_NOT_THE_DAEMON):
            seen.add(id(one))
            size += sys.getsizeof(one)
            waiting += gc.get_referents(one)
    return size


async def one_day(site, admin, meter):
    await until_local(site, 9, 0)
    await site.lab.set_power(meter, False)
    await asyncio.sleep(1200)
    await site.lab.set_power(meter, True)
    await until_local(site, 13, 0)
    hes, now = await Hes.connect(*site.daemon.dcsap), int(site.clock.now())
    for entry in (await hes.meters()).values():
        await hes.read(entry.device_id, PROFILE, between(now - DAY, now))
    await hes.read(await hes.id_of(meter), NAME)
    await hes.close()
    for page in ("/overview", "/meters", "/network", "/events", f"/meters/{meter.name}"):
        await admin.api(page)


async def run():
    """The meters' buffers are full from the start, so that the lab does not grow."""
    async with new_site(METERS, 16, "Energa") as site:
        await dlms_door.give_own_keys(site)
        await site.start(collection="", extra=WEB + dlms_door.section())
        site.lab.line.taps.clear()
        admin, meters = await log_in(site), itertools.cycle(site.lab.households)
        for _ in range(WARM_UP):
            await one_day(site, admin, next(meters))
        found = [(objects_size() / 1e6, resident())]
        for _ in range(DAYS):
            await one_day(site, admin, next(meters))
        last = resident()  # before the walk over the objects, which takes memory itself
        found.append((objects_size() / 1e6, last))
    return [
        Figure(f"{what} after {DAYS} days, to before", after / before, f"{after:.2f} to {before:.2f} MB", at_most=1.02)
        for what, before, after in zip(("the daemon's objects", "resident memory, with the lab"), *found, strict=True)
    ]


def measure():
    with quick_hashes(), asyncio.Runner(loop_factory=VirtualLoop) as runner:
        return runner.run(run())
