"""The faults. Each lasts some seconds, and leaves behind nothing that the daemon could not get over by itself."""

import asyncio
import contextlib
import os
import signal
import socket
import sqlite3
import struct
import time
from random import Random
from typing import NamedTuple

from dcu.dlms.data import i8
from dcu.dlms.services import Service
from dcu.dlms.timestamp import DateTime
from tests.soak.lab import Lab
from tests.soak.observer import Observer, session
from tests.soak.unit import DCSAP_PORT, DLMS_PORT, HOST, WEB_PORT, Unit
from tests.soak.waiting import until
from tests.support.hes import CLOCK, ENERGY, PROFILE, encoded, item

_PAGE = 4096
_STEPS = [20, 100, 1000, 7200, 86400, 40 * 86400, 5 * 365 * 86400]
_PORTS = [DCSAP_PORT, DLMS_PORT, WEB_PORT]
_SYNCHRONISE = "40100/0-100:0.0.4*255/1"


class Scene(NamedTuple):
    unit: Unit
    lab: Lab
    observer: Observer
    dice: Random
    is_first: bool
    """The first of each kind takes the form that is sure to be felt."""

    def pick(self, *forms):
        form = forms[0] if self.is_first else self.dice.choice(forms)
        self.unit.note(form)
        return form

    async def linger(self, most=4):
        await asyncio.sleep(self.dice.uniform(most / 4, most))


async def kill(scene):
    """Also while it starts."""
    await scene.lab.at_next(scene.pick("relay", "packet", "any time"), scene.unit.kill, scene.dice.uniform(1, 3))
    for _ in range(scene.dice.randrange(3)):
        await scene.linger(2)
        scene.unit.kill()


async def power_cut(scene):
    """Unlike a kill, it loses what the kernel had not written yet."""
    async with scene.unit.stopped():
        scene.unit.disk.lose_power()
        await scene.unit.disk.mount_anew()


async def full_disk(scene):
    unit, form = scene.unit, scene.pick("running", "killed", "stopped")
    unit.may_fail = form != "running"
    unit.disk.fill()
    if form != "running":
        async with unit.stopped(signal.SIGKILL if form == "killed" else signal.SIGTERM):
            unit.disk.fill()
        await scene.linger()
    else:
        await until("a change is refused for want of room", scene.observer.push_until_refused)
    await scene.linger()
    unit.disk.make_room()


async def read_only_disk(scene):
    """It turns so under the daemon, and is still so at the next start."""
    unit = scene.unit
    unit.may_fail = True
    async with unit.frozen():  # ext4 reports success for a sync that is under way, and loses its data
        await unit.disk.turn_read_only()
    await scene.linger()
    async with unit.stopped():
        await unit.disk.mount_anew()
        await unit.disk.remount("ro")
        failures = unit.failures
    await until("the daemon refuses to start", lambda: unit.failures > failures)
    await unit.disk.remount("rw")


async def damage(scene):
    """Whole pages, as flash loses them. SQLite cannot notice a changed byte that still makes sense."""
    unit, dice, path = scene.unit, scene.dice, scene.unit.state / "dcu.sqlite"
    form = scene.pick("first page", "a table's root", "some pages", "its end", "under the daemon")
    unit.expect_damage()
    async with contextlib.nullcontext() if form == "under the daemon" else unit.stopped(signal.SIGTERM):
        count = path.stat().st_size // _PAGE
        pages = dice.sample(range(count), min(count, 3))
        if form == "first page":
            pages = [0]
        elif form == "a table's root":
            with contextlib.suppress(sqlite3.Error), contextlib.closing(sqlite3.connect(path)) as database:
                pages = dice.choice(database.execute("SELECT rootpage - 1 FROM sqlite_master").fetchall())
        elif form == "its end":
            pages = []
            os.truncate(path, dice.randrange(count * _PAGE * 3 // 4, count * _PAGE) // _PAGE * _PAGE)
        unit.note(f"pages {pages} of {count}")
        with path.open("r+b") as file:
            for page in pages:
                os.pwrite(file.fileno(), dice.choice([bytes(_PAGE), dice.randbytes(_PAGE)]), page * _PAGE)
            os.fsync(file.fileno())
        mark = unit.mark()
    if form == "first page":
        await until("the database is salvaged", lambda: unit.mark() > mark)


async def broken_wal(scene):
    """A block of it is lost in a power cut, and not the last."""
    unit, path = scene.unit, scene.unit.state / "dcu.sqlite-wal"
    unit.expect_damage()
    mark = unit.mark()

    def frames():
        raw = path.read_bytes()
        return raw.count(raw[16:24]) if len(raw) > _PAGE else 0

    async def is_broken():
        if frames() < 200:
            return False
        async with unit.stopped():
            if is_long := frames() >= 200:  # it begins anew at each checkpoint
                with path.open("r+b") as file:
                    os.pwrite(file.fileno(), scene.dice.randbytes(_PAGE), scene.dice.randrange(50) * _PAGE)
        return is_long

    await until("the WAL has some transactions", is_broken)
    await until("the database is salvaged", lambda: unit.mark() > mark)


async def modem_reboot(scene):
    modem = scene.lab.substation.modem
    await scene.lab.at_next(scene.pick("relay", "packet"), lambda: asyncio.get_running_loop().call_soon(modem.reboot))


async def garbage(scene):
    modem = scene.lab.substation.modem
    if scene.pick("noise", "noise", "unplugged") == "unplugged":
        modem.cable.unplug()
        await scene.linger()
        modem.cable.plug()
    for _ in range(20):
        modem.make_noise(scene.dice.choice([1, 30, 300, 5000]))
        await scene.linger(0.2)


async def clock_step(scene):
    """Of the sandbox's clock, by a time server that is wrong for a while."""
    server, step = scene.lab.time_server, scene.dice.choice(_STEPS) * scene.dice.choice([1, -1])
    scene.unit.note(f"by {step} s")

    async def follows():
        async with session() as hes:
            await hes.action(0, _SYNCHRONISE, i8(0))
            before = time.time() + server.offset
            return before - 2 <= DateTime.decode(await hes.read(0, CLOCK)).unix() <= time.time() + server.offset + 2

    for server.offset in step, 0:
        await until("the clock follows its server", follows)
        await scene.linger(2 if scene.is_first else 20)


async def flood(scene):
    """More connections and more requests than there is room for, and junk."""
    ids = list(scene.observer.ids.values())
    requests = b"".join(_get(scene.dice.choice(ids), scene.dice.choice([ENERGY, PROFILE])) for _ in range(5000))
    async with _callers() as call:
        for _ in range(3):
            await call(DCSAP_PORT, requests, reads=True)
        for port in _PORTS:
            for _ in range(80):
                await call(port, scene.dice.randbytes(scene.dice.choice([0, 0, 1000])))
        await scene.linger()


async def stall(scene):
    """They ask and never read, or stop in the middle of a message. Others are served meanwhile."""
    request = _get(scene.observer.ids[scene.lab.plain.name], PROFILE)
    async with _callers() as call:
        await call(DCSAP_PORT, request * 2000)
        await call(DCSAP_PORT, request[:-3])
        await call(DLMS_PORT, struct.pack(">HHHH", 1, 16, 1, 100))
        await call(WEB_PORT, b"GET /healthz HTTP/1.1\r\nHost:")
        await scene.linger(4 if scene.is_first else 40)
        await scene.observer.audit()


async def vanish(scene):
    """They reset the connection while their requests wait, or are under way."""
    ids = list(scene.observer.ids.values())
    for _ in range(20):
        async with _callers() as call:
            await call(DCSAP_PORT, b"".join(_get(device_id, ENERGY) for device_id in ids * 3)[:-1])
            await scene.linger(0.2)


async def no_receipt(scene):
    """The head-end that takes deliveries resets its connections, hangs, or is not there."""
    receiver, form = scene.observer.receiver, scene.pick("resets", "hangs", "away")
    hits, is_over = [], asyncio.Event()

    async def fault(writer):
        hits.append(writer)
        return await (is_over.wait() if form == "hangs" else receiver.drop(writer))

    receiver.fault = fault
    await until("something is delivered", lambda: hits)
    if form == "away":
        await receiver.stop()
    await scene.linger(2 if scene.is_first else 40)
    receiver.fault = None
    is_over.set()
    if form == "away":
        await receiver.start()


FAULTS = {
    fault.__name__.replace("_", "-"): fault
    for fault in (
        kill,
        power_cut,
        full_disk,
        read_only_disk,
        damage,
        broken_wal,
        modem_reboot,
        garbage,
        clock_step,
        flood,
        stall,
        vanish,
        no_receipt,
    )
}


def _get(device_id, target):
    payload = encoded(Service.GET, item(target))
    return struct.pack(">IQi", device_id, 1, len(payload)) + payload


@contextlib.asynccontextmanager
async def _callers():
    transports = []

    async def call(port, content, *, reads=False):
        with contextlib.suppress(OSError):
            transport, _ = await asyncio.get_running_loop().create_connection(asyncio.Protocol, HOST, port)
            transports.append(transport)
            transport.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            transport.write(content)
            if not reads:
                transport.pause_reading()

    try:
        yield call
    finally:
        for transport in transports:
            transport.abort()
