"""Collection with the default tasks, on the simulated PRIME line in virtual time."""

import asyncio
import contextlib
import random
import statistics
import tempfile
from pathlib import Path

from dcu.dlms.data import array, u32
from dcu.dlms.selection import CLOCK_COLUMN
from dcu.dlms.services import Service
from dcu.lab.models.base import registers
from dcu.lab.profile import Habits
from plc.emulator.line import Kind
from tests.bench.figure import Figure
from tests.support.collection import DAY, LOAD, assert_cache_equals_meters, lab_profiles, until_local
from tests.support.hes import DISCONNECT, RECONNECT, item
from tests.support.site import Site, rare_chores
from tests.support.virtual_time import VirtualLoop, elapsed_since, monotonic


@contextlib.asynccontextmanager
async def new_site(meters, days, family, plc="prime", period=900):
    """Every meter records 8 columns each period, as it has for `days`."""
    with tempfile.TemporaryDirectory() as folder, rare_chores():
        site = Site(Path(folder), plc)
        site.zone = "Europe/Warsaw" if family == "Energa" else "Europe/Bucharest"
        installed = int(site.clock.now()) - days * DAY
        for meter in site.build(meters, days, family="idis" if family.startswith("IDIS") else "energa"):
            if family == "Energa":
                columns = [
                    CLOCK_COLUMN,
                    meter.model.status_column,
                    *registers("1.8.0", "2.8.0", "3.8.0", "4.8.0", "1.8.1", "1.8.2"),
                ]
                meter.carry_out(
                    installed, Service.SET, item(f"{LOAD}/3", array(column.to_data() for column in columns))
                )
                meter.carry_out(installed, Service.SET, item(f"{LOAD}/4", u32(period)))
            elif family == "IDIS without compression":
                meter._instrument.profiles[0].habits = Habits()
        try:
            yield site
        finally:
            await site.close()


def row_bytes(site, since=0, until=2**32, meters=None):
    rows = (row for meter in meters or site.lab.households for profile in lab_profiles(meter) for row in profile.rows)
    return sum(len(row.encoded) for row in rows if since < row.time <= until)


async def air(family):
    async with new_site(12, 8, family) as site:
        await site.start(collection="")
        await until_local(site, 0, 10)
        site.sniffed.clear()
        began = site.clock.now() - 600
        await until_local(site, 0, 10)
        await assert_cache_equals_meters(site, site.lab.households)
        sent = sum(len(packet.datagram.payload) for packet in site.sniffed if packet.kind is Kind.DATA)
        rows = row_bytes(site, began, began + DAY)
        return Figure(
            f"a day's DLMS bytes, both ways, to its rows' bytes, {family}",
            sent / rows,
            f"{sent} to {rows}",
            at_most=1.3,
        )


async def relay():
    async def commands(hes, ids):
        """The same meters in the same order each time, far enough apart that no association is open for them."""
        times = []
        for number, device_id in enumerate(random.Random(1).sample(ids, 40)):
            await asyncio.sleep(random.Random(number).uniform(5, 25))
            began = monotonic()
            assert (await hes.action(device_id, RECONNECT if number % 2 else DISCONNECT)).codes == [0]
            times.append(elapsed_since(began))
        return times

    async with new_site(60, 15, "Energa") as site:
        await site.start()
        await asyncio.sleep(300)
        hes = await site.connect()
        ids = [await hes.id_of(meter) for meter in site.lab.households]
        idle = await commands(hes, ids)
        await site.stop_daemon()
        await site.start_daemon(collection="")
        await asyncio.sleep(300)
        began, busy_before = monotonic(), site.lab.line.busy_time
        busy = await commands(await site.connect(), ids)
        load = (site.lab.line.busy_time - busy_before) / elapsed_since(began)
        assert load > 0.85, "the backfill is not under way"
    means = statistics.mean(busy), statistics.mean(idle)
    worst = max(during / alone for during, alone in zip(busy, idle, strict=True))
    basis = f"{means[0]:.2f} s to {means[1]:.2f} s over 40 commands, with the line {load:.0%} busy"
    return [
        Figure("a relay command during full backfill, to one on an idle line", means[0] / means[1], basis, at_most=3),
        Figure("the same for the command that suffered most", worst, f"the slowest took {max(busy):.2f} s", at_most=3),
    ]


async def storage():
    async with new_site(20, 7, "Energa") as site:
        installed = int(site.clock.now()) - 7 * DAY
        await site.start(collection="")
        await asyncio.sleep(14 * DAY)
        await until_local(site, 0, 10)
        await site.stop_daemon()
        size = sum(file.stat().st_size for file in (site.folder / "state").iterdir())
        # The meters hold only their last 1,512 load rows, so the rest are counted by their size.
        rows = row_bytes(site)
        for meter in site.lab.households:
            load = meter.instrument.profiles[0].rows
            rows += (load[0].time - installed) // 900 * len(load[0].encoded)
        return Figure(
            "the database, to its rows' bytes, after a week's backfill and two of collection",
            size / rows,
            f"{size} to {rows}",
            at_most=1.3,
        )


def measure():
    with asyncio.Runner(loop_factory=VirtualLoop) as runner:
        for family in ("Energa", "IDIS without compression", "IDIS"):
            yield runner.run(air(family))
        yield from runner.run(relay())
        yield runner.run(storage())
