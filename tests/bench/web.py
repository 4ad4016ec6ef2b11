"""Every page of the web UI with 2,000 meters against 200, in a real daemon with 63 days of rows, in real time."""

import asyncio
import contextlib
import itertools
import logging
import sqlite3
import statistics
import tempfile
import time
from collections import defaultdict
from pathlib import Path

import aiohttp

from dcu.cli.core import opened
from dcu.clock import Clock
from dcu.config import settings
from dcu.dlms import axdr
from dcu.dlms.cosem import ClassId
from dcu.dlms.data import enum, structure, u8, u32
from dcu.dlms.obis import Obis
from dcu.dlms.selection import CLOCK_COLUMN, Column
from dcu.dlms.units import ScalerUnit
from dcu.events.reasons import Reason
from dcu.lab.household import Household
from dcu.lab.models.base import registers
from dcu.lab.substation import Plan, Substation
from dcu.profiles.cache import Cache
from dcu.profiles.layout import Layout
from dcu.security.accounts import Accounts, Role
from dcu.store.chunks import Row
from plc.emulator.line import INSTANT
from tests.bench.figure import Figure
from tests.support.collection import DAY, STATUS, WARSAW, stamp
from tests.support.hes import Hes
from tests.support.processes import BIN, Process, free_port
from tests.support.site import CONFIGURATION
from tests.support.virtual_time import until
from tests.support.web import PASSWORD
from webui.routing import Kind, routes

FEW, MANY = 200, 2000
STARTS, REPEATS, KINDS = 3, 9, 20
VARIANTS = [
    *("/meters?sort=-name&page=3", "/meters?sort=rows&show=well&q=20", "/meters/{meter}?days=31"),
    *("/meters/{meter}/rows.csv?from=2020-01-01", "/balance?day={day}", "/api/meters", "/metrics"),
]
TASK = '[[tasks]]\nname = "bench"\nwhat = "load"\nevery = "once"\nstart = 2199-01-01T00:00:00'
ENERGIES = registers("1.8.0", "2.8.0", "3.8.0", "4.8.0", "1.8.1", "1.8.2")
SCALERS = [ScalerUnit.of(unit) for unit in ("Wh", "Wh", "varh", "varh", "Wh", "Wh")]


def history(kind, now):
    """By profile: the period, columns and rows. One kind has an outage each week, and one was last read a week ago."""
    household, imported, exported, load = Household(str(kind), WARSAW), 0, 0, []
    for slot in range((now - 63 * DAY) // 900, (now - 7 * DAY * (kind == 1)) // 900):
        watts = household.watts(slot)
        imported, exported = imported + max(watts, 0) // 4, exported + max(-watts, 0) // 4
        if kind != 2 or slot % 672 > 8:
            values = imported, exported, imported // 5, exported // 5, imported // 3, imported - imported // 3
            load.append((900 * (slot + 1), [u8(0), *map(u32, values)]))
    columns = [Column(ClassId.DATA, Obis(0, 0, 96, 10, 1)), *ENERGIES], [None, *SCALERS]
    log = [(moment, [enum(1 + number % 2)]) for number, (moment, _) in enumerate(load[::60])]
    return {
        Obis(1, 0, 99, 1, 0): (900, *columns, load),
        Obis(1, 0, 99, 2, 0): (DAY, *columns, [row for row in load if row[0] % DAY == 0]),
        **{Obis(0, 0, 99, 98, n): (0, [Column(ClassId.DATA, Obis(0, 0, 96, 11, n))], [None], log) for n in range(3)},
    }


async def fill(config):
    """Rows are stored for the first meter of each kind, and its chunks are copied for the others. Gives a token."""
    clock, copies, models = Clock(), [], {}
    now = int(clock.now())
    histories = [history(kind, now) for kind in range(KINDS)]
    async with opened(settings.load(config), clock) as core:
        accounts, cache = Accounts(core.database, core.events, clock), Cache(core.database)
        await accounts.add("bench", Role.ADMINISTRATOR, PASSWORD, "the benchmark")
        token = await accounts.add_token("bench", "bench", None, "the benchmark")
        for meter in core.registry.listed():
            device_id = meter.record.device_id
            for obis, (period, columns, scalers, rows) in histories[device_id % KINDS].items():
                profile = cache.obtain(device_id, obis)
                cache.set_layout(profile, Layout(period, (CLOCK_COLUMN, *columns), (None, *scalers)))
                profile.through = profile.seen_at = profile.read_at = profile.newest = rows[-1][0]
                model = models.setdefault((device_id % KINDS, obis), profile)
                copies += [] if model is profile else [(profile.id, model.id)]
                stored = (Row(at, profile.layout, at, axdr.encode(structure(stamp(at), *cells))) for at, cells in rows)
                await cache.add(profile, list(stored) if model is profile else [])
            for number in range(7):
                core.events.record(Reason.METER_ALARM, number, b"0-0:96.11.1.255 = 40", device_id=device_id)
            core.events.audit("the benchmark", f"{meter}: a change", device_id)
    with contextlib.closing(sqlite3.connect(config.parent / "state/dcu.sqlite")) as database, database:
        copy = "SELECT ?, first, last, count, rows FROM chunks WHERE profile = ?"
        database.executemany(f"INSERT INTO chunks (profile, first, last, count, rows) {copy}", copies)
    return token


@contextlib.asynccontextmanager
async def daemon(config, lab):
    """Gives a head-end's session, once every meter is connected and the line is quiet."""
    process, packets = Process(BIN / "dcu", "serve", "--config", config), []
    lab.line.taps.append(packets.append)
    try:
        hes = await Hes.connect("127.0.0.1", await asyncio.to_thread(process.port_when_ready))

        async def is_quiet():
            packets.clear()
            await asyncio.sleep(3)
            return len(packets) < 10 and len(await hes.present()) == len(lab.meters)

        await until(is_quiet, 900)
        yield hes
        await hes.close()
    finally:
        lab.line.taps.pop()
        await asyncio.to_thread(process.stop)
    assert "Traceback" not in process.output, process.output[-4000:]


def paths(meter):
    views = sorted(route.path for route in routes() if route.kind is Kind.VIEW and route.role)
    day = time.strftime("%Y-%m-%d", time.gmtime(time.time() - 2 * DAY))
    return {path: path.format(meter=meter, day=day, name="bench") for path in views + VARIANTS}


class Unit:
    """A substation with its daemon, a head-end and a browser."""

    def __init__(self, folder, meters):
        self.lab = Substation(folder, Plan(meters, int(time.time())), INSTANT, Clock())
        self.config, self.port = folder / "dcu.toml", free_port()
        self.pages = paths(self.lab.households[3].name)
        self.tries = defaultdict(list)
        self.token = self.hes = self.web = None

    async def install(self, stack):
        await self.lab.start()
        stack.push_async_callback(self.lab.stop)
        parts = {"zone": WARSAW, "modem": 'kind = "prime"\nport = "modem"', "collection": "default_tasks = false"}
        parts["wired"] = f'[[wired]]\nurl = "tcp://127.0.0.1:{self.lab.balancing_port.number}"'
        parts["extra"] = f'[web]\nlisten = "127.0.0.1:{self.port}"\nplain_http = true\n{TASK}'
        self.config.write_text(CONFIGURATION.format(dcsap="", clock="", **parts))
        async with daemon(self.config, self.lab):
            pass
        self.token = await fill(self.config)

    async def start(self, stack):
        self.hes = await stack.enter_async_context(daemon(self.config, self.lab))
        options = {"headers": {"Authorization": f"Bearer {self.token}"}, "cookie_jar": aiohttp.CookieJar(unsafe=True)}
        self.web = await stack.enter_async_context(aiohttp.ClientSession(f"http://127.0.0.1:{self.port}", **options))
        await self.web.post("/login", data={"name": "bench", "password": PASSWORD}, allow_redirects=False)

    async def get(self, path):
        began = time.perf_counter()
        async with self.web.get(path, allow_redirects=False) as response:
            await response.read()
        assert response.status == 200, path
        return time.perf_counter() - began

    async def round_trip(self):
        await asyncio.sleep(0.001)
        began = time.perf_counter()
        await self.hes.read(0, STATUS)
        self.hes.received.clear()
        return time.perf_counter() - began

    async def usual_round_trip(self):
        return statistics.median([await self.round_trip() for _ in range(200)])

    async def time(self, when, name):
        """Notes the page's time, and that of the slowest of the DCSAP requests that go on meanwhile."""
        page, slowest = asyncio.create_task(self.get(self.pages[name])), 0
        while not page.done():
            slowest = max(slowest, await self.round_trip())
        self.tries[when, name].append((page.result(), slowest))

    def best(self, when):
        return {name: tuple(map(min, zip(*self.tries[when, name], strict=True))) for name in self.pages}

    async def is_counted(self):
        async with self.web.get("/api/overview") as response:
            return not (await response.json())["meters"]["uncounted"]


def ratio(what, many, few, **target):
    return Figure(what, many / few, f"{1000 * many:.1f} to {1000 * few:.1f} ms", **target)


async def run():
    """The two units are asked in turns, so that whatever else the machine does falls on both."""
    async with contextlib.AsyncExitStack() as stack:
        units = few, many = [Unit(Path(stack.enter_context(tempfile.TemporaryDirectory())), n) for n in (FEW, MANY)]
        for unit in units:
            await unit.install(stack)
        for start in range(1, STARTS + 1):
            async with contextlib.AsyncExitStack() as running:
                await asyncio.gather(*(unit.start(running) for unit in units))
                began = time.perf_counter()
                for name, unit in itertools.product(few.pages, units):
                    await unit.time("first", name)
                if start == STARTS:
                    counting = await many.usual_round_trip()
                    await until(many.is_counted, 900, step=1)
                    counted_in, idle = time.perf_counter() - began, await many.usual_round_trip()
                    for _, name, unit in itertools.product(range(REPEATS), few.pages, units):
                        await unit.time("later", name)
    figures = []
    for when in ("first", "later"):
        large, small = many.best(when), few.best(when)
        figures += [ratio(f"{name}, {when}", large[name][0], small[name][0], at_most=3) for name in large]
        wait, name = max((wait, name) for name, (_, wait) in large.items())
        what = f"the slowest DCSAP reply during a {when} request ({name})"
        figures.append(ratio(what, wait, max(wait for _, wait in small.values()), at_most=3))
    return [*figures, ratio(f"a DCSAP reply in the {counted_in:.0f} s of counting days, to one after", counting, idle)]


def measure():
    logging.disable(logging.WARNING)
    return asyncio.run(run())
