"""A head-end that takes deliveries, written from docs/delivery.md, with the faults of a real one."""

import asyncio
import contextlib
import itertools
from typing import NamedTuple

import pytest

from dcu.dlms import apdu, axdr
from dcu.dlms.ciphering import Protection
from dcu.dlms.notifications import DataNotificationConfirm
from dcu.dlms.obis import Obis
from dcu.dlms.security import Context
from dcu.dlms.wrapper import Unwrapper, Wrapped
from dcu.lab.receiver import reset
from dcu.store import chunks, meters, profiles
from dcu.store.database import snapshot
from tests.support.collection import unix
from tests.support.dlms_door import give_own_keys, keys_of
from tests.support.hes import plain

_COUNTER = itertools.count(1)


class Pushed(NamedTuple):
    at: float
    concentrator: bytes
    meter: str
    task: str
    profile: str
    period: int
    columns: list
    scalers: list
    rows: list
    """Each is its time, and its bytes."""
    twins: list


class Alarm(NamedTuple):
    at: float
    concentrator: bytes
    meter: bytes
    number: int
    time: bytes
    reason: bytes
    status: int
    comment: bytes
    data: object


class Recipient:
    def __init__(self, clock):
        self.clock, self.port = clock, 0
        self.frames, self.notifications, self.log = [], [], []
        self.connections = 0
        self.fault = None
        """Is awaited with each message's writer before the message is kept, which it prevents by giving True."""
        self.confirms = True
        self._context = Context(keys_of(), Protection.BOTH, b"MDC00001", _COUNTER.__next__, general=True)
        self._server, self._writers = None, {}

    def section(self, more=""):
        return f'[delivery]\nto = "127.0.0.1:{self.port}"\n{more}\n'

    async def start(self):
        self._server = await asyncio.start_server(self._serve, "127.0.0.1", self.port)
        self.port = self._server.sockets[0].getsockname()[1]

    async def stop(self):
        self._server.close()
        for writer, task in list(self._writers.items()):
            if not writer.is_closing():
                reset(writer)
            task.cancel()
        await asyncio.sleep(0.01)

    @property
    def pushes(self):
        return [one for one in self.log if isinstance(one, Pushed)]

    @property
    def alarms(self):
        return [one for one in self.log if isinstance(one, Alarm)]

    def times(self, meter, profile, task=None):
        """Of the rows as they came, with any repeats."""
        chosen = (one for one in self.pushes if (one.meter, one.profile) == (meter.name, profile))
        return [time for one in chosen if task in (None, one.task) for time, _ in one.rows]

    def kept(self):
        """By meter and profile, in order of arrival and without repeats."""
        found = {}
        for one in self.pushes:
            for row, twin in zip(one.rows, one.twins or [0] * len(one.rows), strict=True):
                found.setdefault((one.meter, one.profile), {}).setdefault((row[1], twin), row)
        return {key: list(rows.values()) for key, rows in found.items()}

    def has_exactly(self, expected):
        assert expected
        assert {key: sorted(rows) for key, rows in self.kept().items()} == {k: sorted(v) for k, v in expected.items()}
        return sum(map(len, expected.values()))

    async def _serve(self, reader, writer):
        self._writers[writer], unwrapper, parts = asyncio.current_task(), Unwrapper(), []
        self.connections += 1
        with contextlib.closing(writer), contextlib.suppress(OSError, asyncio.CancelledError):
            while received := await reader.read(2048):
                for wrapped in unwrapper.feed(received):
                    if writer.is_closing() or (self.fault and await self.fault(writer)):
                        continue
                    self.frames.append(wrapped)
                    self.notifications.append(message := apdu.decode(self._context.open(wrapped.apdu).plain))
                    self._keep(message.body, parts)
                    if message.is_confirmed and self.confirms:
                        confirm = self._context.seal(DataNotificationConfirm(message.invoke, None).encode())
                        writer.write(Wrapped(102, 1, confirm).encode())
        del self._writers[writer]

    def _keep(self, body, parts):
        kind, sender, *fields = plain(data := axdr.decode(body))
        if kind == 1:
            meter, task, obis, period, columns, scalers, _, twins = fields
            rows = [(unix(row.value[0].value), axdr.encode(row)) for row in data.value[8].value]
            about = meter.decode(), task.decode(), _name(Obis(*obis))
            self.log.append(Pushed(self.clock.now(), sender, *about, period, columns, scalers, rows, twins))
        elif kind == 2:
            self.log.append(Alarm(self.clock.now(), sender, *fields))
        else:
            _, number, count, part = fields
            parts[number - 1 :] = [part]
            if number == count:
                self._keep(b"".join(parts), [])


def _name(obis):
    return f"7/{str(obis).removesuffix('.255')}"


def households(site, count=1, days=1, **more):
    """For a site that is started with `wired=""`, which saves simulating the balancing meter."""
    meters = site.build(count, days, **more)
    site.lab.balancing.set_power(int(site.clock.now()), False)
    return meters


def stored(site):
    """What is on the disk, as Recipient.kept gives it."""
    with snapshot(site.folder / "state") as reader:
        names = {record.device_id: record.name.decode() for record in meters.load(reader)}
        found = {
            (names[one.device_id], _name(one.obis)): [(row.time, row.encoded) for row in chunks.between(reader, one.id)]
            for one in profiles.load(reader)
        }
    return {key: rows for key, rows in found.items() if rows}


@pytest.fixture
async def mdc(site):
    await give_own_keys(site)
    receiver = Recipient(site.clock)
    await receiver.start()
    yield receiver
    await receiver.stop()
