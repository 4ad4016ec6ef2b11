"""A day of the default tasks with 5 % of the meters dead and 63 days stored, on the simulated lines in virtual time."""

import asyncio
import contextlib
import re
from pathlib import Path

from dcu.profiles.cache import Catalogue
from dcu.store.database import snapshot
from plc.emulator.line import Kind
from tests.bench import history
from tests.bench.collection import new_site, row_bytes
from tests.bench.figure import Figure
from tests.support.collection import DAY, HOUR, until_local
from tests.support.dlms_door import give_own_keys
from tests.support.mdc import Recipient
from tests.support.virtual_time import VirtualLoop, monotonic

BETWEEN_RUNS, ONE_DEAD_IN = 6 * HOUR, 20
CASES = [("prime", 200, 900, 15), ("prime", 200, 900, 1, True), ("g3", 200, 900), ("prime", 2000, 900)]


def written():
    """What the kernel has had to write to files for this process, in whole blocks. The lab writes next to nothing."""
    return int(re.search(r"\bwrite_bytes: (\d+)", Path("/proc/self/io").read_text())[1])


def to_disk(what, size, rows):
    assert size, "the temporary folder is not on a disk; set TMPDIR"
    return Figure(f"{what}: bytes written to the rows' bytes", size / rows, f"{size} to {rows}", at_most=5)


class Sniffer:
    """Work has waited until the last packet from a meter. The dead send none."""

    def __init__(self, line):
        self.line, self.last = line, (0, 0)
        line.taps[:] = [self._note]

    def now(self):
        return monotonic(), self.line.busy_time

    def since(self, began):
        """The seconds for which work waited, and those of them in which the line was busy."""
        return self.last[0] - began[0], self.last[1] - began[1]

    async def until_quiet(self):
        await asyncio.sleep(600)
        while monotonic() - self.last[0] < 600:
            await asyncio.sleep(60)

    def _note(self, packet):
        if packet.kind is Kind.DATA and packet.uplink:
            self.last = self.now()


def stored_profiles(site):
    with snapshot(site.folder / "state") as reader:
        return [profile for profile in Catalogue(reader) if profile.layout and profile.obis in history.LAYOUTS]


async def receiver(site, stack):
    """Gives the section of the configuration."""
    mdc = Recipient(site.clock)
    await give_own_keys(site)
    await mdc.start()
    stack.push_async_callback(mdc.stop)
    return mdc.section()


async def first_contact(site, sniffer, what, days, extra):
    await site.lab.start()
    began, before = sniffer.now(), written()
    await site.start_daemon(collection="", extra=extra)
    await sniffer.until_quiet()
    await site.stop_daemon()
    seconds, busy = sniffer.since(began)
    what = f"{what}, first contact and backfill of {days} d"
    busy = Figure(f"{what}: the line's busy share", busy / seconds, f"of {seconds / HOUR:.1f} h", at_least=0.9)
    return [busy, to_disk(what, written() - before, row_bytes(site))]


async def one_day(plc, meters, period, days=1, delivers=False):
    """The dead stay registered and never answer, which costs more than a meter that the modem knows to be gone."""
    what = f"{plc}, {meters} meters, a row each {period // 60} min{', with delivery' * delivers}"
    async with new_site(meters, days, "Energa", plc, period) as site, contextlib.AsyncExitStack() as stack:
        extra = await receiver(site, stack) if delivers else ""
        sniffer, installed = Sniffer(site.lab.line), int(site.clock.now()) - days * DAY
        backfill = await first_contact(site, sniffer, what, days, extra)
        if not delivers:  # or the 63 days would all be sent first
            history.store(site.folder / "state", stored_profiles(site), int(site.clock.now()), before=installed)
        dead = site.lab.households[2::ONE_DEAD_IN]
        for meter in dead:
            meter.receive = lambda _: []
        await site.start_daemon(collection="", extra=extra)
        if site.clock.now() < installed + (days + 0.5) * DAY:
            await until_local(site, 0, 0)  # the first midnight is dearer than later ones
        await until_local(site, 5, 50)
        await site.stop_daemon()
        before, runs = written(), []
        await site.start_daemon(collection="", extra=extra)
        await until_local(site, 6, 0)
        for _ in range(DAY // BETWEEN_RUNS):
            began = sniffer.now()
            await asyncio.sleep(BETWEEN_RUNS - 1)
            runs.append(sniffer.since(began))
        await site.stop_daemon()
        size, now = written() - before, site.clock.now()
        loads = (profile for profile in stored_profiles(site) if profile.obis == history.LOAD_PROFILE)
        alive = [meter for meter in site.lab.households if meter not in dead]
        assert sum(load.read_at > now - BETWEEN_RUNS for load in loads) > len(alive), "a run is not done in time"
        rows = row_bytes(site, now - DAY, now, alive)
    seconds, busy = map(sum, zip(*runs, strict=True))
    each = ", ".join(f"{run / HOUR:.2f}" for run, _ in runs)
    return [
        *backfill * (days > 1),
        Figure(f"{what}: the line's busy share", busy / seconds, f"{busy:.0f} of {seconds:.0f} s", at_least=0.9),
        Figure(f"{what}: a day's collection to a day", seconds / DAY, f"{seconds / HOUR:.1f} h; from 06:00, {each} h"),
        *[to_disk(what, size, rows)] * (period == 900),
    ]


def measure(cases=CASES):
    for case in cases:
        with asyncio.Runner(loop_factory=VirtualLoop) as runner:
            yield from runner.run(one_day(*case))
