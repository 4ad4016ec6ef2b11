"""Real daemons in real time, each on a simulated PRIME line without air time, and with 63 days of rows."""

import asyncio
import atexit
import contextlib
import os
import re
import shutil
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import aiohttp

from dcu.cli.wiring.core import opened
from dcu.clock import Clock
from dcu.config import settings
from dcu.events.reasons import Reason
from dcu.lab.substation import Plan, Substation
from dcu.profiles.cache import Cache
from dcu.security.accounts import Accounts, Role
from plc.emulator.line import INSTANT
from tests.bench import history
from tests.support.collection import DAY, HOUR, WARSAW
from tests.support.hes import NAME, Hes
from tests.support.processes import BIN, Process, free_port
from tests.support.site import CONFIGURATION
from tests.support.virtual_time import until
from tests.support.web import PASSWORD
from webui.routing import Kind, routes

FEW, MANY = 200, 2000
VARIANTS = [
    *("/meters?sort=-name&page=3", "/meters?sort=rows&show=well&q=20", "/meters/{meter}?days=31"),
    *("/meters/{meter}/rows.csv?from=2020-01-01", "/balance?day={day}", "/api/meters", "/metrics"),
]
TASK = '[[tasks]]\nname = "bench"\nwhat = "load"\nevery = "once"\nstart = 2199-01-01T00:00:00'

_ENVIRONMENT = os.environ | {"PYTHONDONTWRITEBYTECODE": ""}  # an installed daemon does not compile itself at each start


class _Stock(NamedTuple):
    state: Path
    token: str
    last_read: int


_stocks = {}
"""By the number of meters. They are built once for all the benchmarks of a run."""


class Unit:
    """A substation with its daemon, a head-end and a browser."""

    def __init__(self, folder, meters):
        self.meters, self.folder, self.config, self.port = meters, folder, folder / "dcu.toml", free_port()
        self.clock = Clock()
        self.lab = Substation(folder, Plan(meters, int(time.time()) - 6 * HOUR), INSTANT, self.clock)
        views = sorted(route.path for route in routes() if route.kind is Kind.VIEW and route.role)
        day, meter = time.strftime("%Y-%m-%d", time.gmtime(time.time() - 2 * DAY)), self.lab.households[3].name
        self.pages = {path: path.format(meter=meter, day=day, name="bench") for path in views + VARIANTS}
        self.token = self.last_read = self.process = self.dcsap = self.hes = self.web = self.resident_when_ready = None

    def configure(self, collection="default_tasks = false", extra=""):
        parts = {"zone": WARSAW, "modem": 'kind = "prime"\nport = "modem"', "collection": collection}
        parts["wired"] = f'[[wired]]\nurl = "tcp://127.0.0.1:{self.lab.balancing_port.number}"'
        parts["extra"] = f'[web]\nlisten = "127.0.0.1:{self.port}"\nplain_http = true\n{TASK}\n{extra}'
        self.config.write_text(CONFIGURATION.format(dcsap="", clock="", **parts))

    @contextlib.asynccontextmanager
    async def launched(self):
        """Gives the seconds to `ready`."""
        began, self.process = (
            time.perf_counter(),
            Process(BIN / "dcu", "serve", "--config", self.config, env=_ENVIRONMENT),
        )
        try:
            self.dcsap = await asyncio.to_thread(self.process.port_when_ready)
            yield time.perf_counter() - began
        finally:
            await asyncio.to_thread(self.process.stop)
        assert "Traceback" not in self.process.output, self.process.output[-4000:]

    async def start(self, stack, *, log_in=True):
        """Returns when every meter is connected and the line is quiet."""
        await stack.enter_async_context(self.launched())
        self.resident_when_ready = resident(self.process.pid)
        self.hes = await Hes.connect("127.0.0.1", self.dcsap)
        stack.push_async_callback(self.hes.close)
        if self.token:
            await self.hes.read(self.meters, NAME)  # the list shows meters as present before their links are up
        await until(self._is_quiet, 1800)
        options = {"headers": {"Authorization": f"Bearer {self.token}"}, "cookie_jar": aiohttp.CookieJar(unsafe=True)}
        self.web = await stack.enter_async_context(aiohttp.ClientSession(f"http://127.0.0.1:{self.port}", **options))
        if log_in:
            await self.log_in()

    async def log_in(self):
        reply = await self.web.post("/login", data={"name": "bench", "password": PASSWORD}, allow_redirects=False)
        assert reply.cookies, reply.status

    async def get(self, path):
        """Gives the seconds that the page took."""
        began = time.perf_counter()
        async with self.web.get(path, allow_redirects=False) as response:
            await response.read()
        assert response.status == 200, path
        return time.perf_counter() - began

    async def is_counted(self):
        async with self.web.get("/api/overview") as response:
            return not (await response.json())["meters"]["uncounted"]

    async def _is_quiet(self):
        packets = []
        self.lab.line.taps.append(packets.append)
        await asyncio.sleep(3)
        self.lab.line.taps.pop()
        self.hes.received.clear()
        await self.hes.send(0, b"")
        return len(packets) < 10 and len(await self.hes.present()) == len(self.lab.meters)

    async def stock(self):
        if self.meters not in _stocks:
            async with contextlib.AsyncExitStack() as stack:
                await self.start(stack, log_in=False)
            kept, last_read = Path(tempfile.mkdtemp()), int(time.time()) - 6 * HOUR
            atexit.register(shutil.rmtree, kept)
            token = await _fill(self.config, last_read)
            _stocks[self.meters] = _Stock((self.folder / "state").rename(kept / "state"), token, last_read)
        state, self.token, self.last_read = _stocks[self.meters]
        shutil.copytree(state, self.folder / "state")


async def installed(stack, meters):
    """The daemon is not running yet."""
    unit = Unit(Path(stack.enter_context(tempfile.TemporaryDirectory())), meters)
    await unit.lab.start()
    stack.push_async_callback(unit.lab.stop)
    unit.configure()
    await unit.stock()
    return unit


def cpu_seconds(process):
    return sum(int(file.read_text().split()[0]) for file in Path(f"/proc/{process.pid}/task").glob("*/schedstat")) / 1e9


def resident(pid="self", field="VmRSS"):
    """In MB, of a million bytes."""
    return int(re.search(rf"{field}:\s*(\d+) kB", Path(f"/proc/{pid}/status").read_text())[1]) * 1024 / 1e6


async def _fill(config, now):
    """Gives a token."""
    clock, loaded = Clock(), settings.load(config)
    async with opened(loaded, clock) as core:
        accounts, cache = Accounts(core.database, core.events, clock), Cache(core.database)
        await accounts.add("bench", Role.ADMINISTRATOR, PASSWORD, "the benchmark")
        token = await accounts.add_token("bench", "bench", None, "the benchmark")
        for meter in core.registry.listed():
            device_id = meter.record.device_id
            for obis, rows in history.rows_of(device_id % history.KINDS, now).items():
                profile = cache.obtain(device_id, obis)
                cache.set_layout(profile, history.LAYOUTS[obis])
                profile.through = profile.seen_at = profile.read_at = profile.newest = rows[-1][0]
                cache.save(profile)
            for number in range(7):
                core.events.record(Reason.METER_ALARM, number, b"0-0:96.11.1.255 = 40", device_id=device_id)
            core.events.audit("the benchmark", f"{meter}: a change", device_id)
    history.store(loaded.state_dir, cache, now)
    return token
