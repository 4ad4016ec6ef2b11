"""Every page of the web UI with 2,000 meters against 200, in a real daemon with 63 days of rows, in real time."""

import asyncio
import contextlib
import itertools
import logging
import re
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
STARTS, REPEATS, KINDS = 2, 5, 20
VARIANTS = [
    *("/meters?sort=-name&page=3", "/meters?sort=rows&show=well&q=20", "/meters/{meter}?days=31"),
    *("/meters/{meter}/rows.csv?from=2020-01-01", "/balance?day={yesterday}", "/api/meters", "/metrics"),
]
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


async def timed(web, hes, path):
    """Seconds for the page, and for the slowest of the DCSAP requests that go on meanwhile."""

    async def get():
        began = time.perf_counter()
        async with web.get(path, allow_redirects=False) as response:
            await response.read()
        return time.perf_counter() - began if response.status == 200 else None

    page, slowest = asyncio.create_task(get()), 0
    while not page.done():
        slowest = max(slowest, await round_trip(hes))
    return page.result(), slowest


async def round_trip(hes):
    await asyncio.sleep(0.001)
    began = time.perf_counter()
    await hes.read(0, STATUS)
    hes.received.clear()
    return time.perf_counter() - began


def paths(meter):
    views = [route.path for route in routes() if route.kind is Kind.VIEW and route.role]
    yesterday = time.strftime("%Y-%m-%d", time.gmtime(time.time() - 2 * DAY))
    every = {
        path: path.replace("{meter}", meter).replace("{yesterday}", yesterday) for path in sorted(views) + VARIANTS
    }
    return {name: path for name, path in every.items() if not re.search("{.*}", path)}


async def run(meters):
    """For "first" and "later", and each page: its best time, and the best of its longest DCSAP replies."""
    found, port = {"first": defaultdict(list), "later": defaultdict(list)}, free_port()
    with tempfile.TemporaryDirectory() as folder:
        lab = Substation(Path(folder), Plan(meters, int(time.time())), INSTANT, Clock())
        await lab.start()
        config = Path(folder) / "dcu.toml"
        parts = {"zone": WARSAW, "modem": 'kind = "prime"\nport = "modem"', "collection": "default_tasks = false"}
        parts["wired"] = f'[[wired]]\nurl = "tcp://127.0.0.1:{lab.balancing_port.number}"'
        parts["extra"] = f'[web]\nlisten = "127.0.0.1:{port}"\nplain_http = true'
        config.write_text(CONFIGURATION.format(dcsap="", clock="", **parts))
        async with daemon(config, lab):
            pass
        headers, pages = {"Authorization": f"Bearer {await fill(config)}"}, paths(lab.households[3].name)
        for start in range(1, STARTS + 1):
            jar = aiohttp.CookieJar(unsafe=True)
            web = aiohttp.ClientSession(f"http://127.0.0.1:{port}", headers=headers, cookie_jar=jar)
            async with daemon(config, lab) as hes, web:
                await web.post("/login", data={"name": "bench", "password": PASSWORD}, allow_redirects=False)
                began = time.perf_counter()
                for name, path in pages.items():
                    found["first"][name].append(await timed(web, hes, path))
                if start == STARTS:
                    counting = [await round_trip(hes) for _ in range(50)]
                    await until(lambda web=web: is_counted(web), 900, step=1)
                    counted_in = time.perf_counter() - began
                    idle = [await round_trip(hes) for _ in range(50)]
                    for _, (name, path) in itertools.product(range(REPEATS), pages.items()):
                        found["later"][name].append(await timed(web, hes, path))
        await lab.stop()
    best = {
        when: {name: tuple(map(min, zip(*tries, strict=True))) for name, tries in each.items() if tries[0][0]}
        for when, each in found.items()
    }
    assert all(name in best["later"] for name in pages if name != "/metrics"), pages.keys() - best["later"].keys()
    return best, statistics.median(idle), statistics.median(counting), counted_in


async def is_counted(web):
    async with web.get("/api/overview") as response:
        return not (await response.json())["meters"]["uncounted"]


def ratio(what, many, few, **target):
    return Figure(what, many / few, f"{1000 * many:.1f} to {1000 * few:.1f} ms", **target)


def measure():
    logging.disable(logging.WARNING)
    few, *_ = asyncio.run(run(FEW))
    many, idle, counting, counted_in = asyncio.run(run(MANY))
    for when, pages in many.items():
        for name, (seconds, _) in pages.items():
            yield ratio(f"{name}, {when}", seconds, few[when][name][0], at_most=3)
    for when, pages in many.items():
        worst, usual = max(pages, key=lambda name: pages[name][1]), max(wait for _, wait in few[when].values())
        yield ratio(f"the slowest DCSAP reply during a {when} request ({worst})", pages[worst][1], usual, at_most=3)
    yield ratio(f"a DCSAP reply in the {counted_in:.0f} s of counting the days, to one after", counting, idle)
