"""A head-end for tests. It frames DCSAP by itself, so that it shares no mistake with the product's client."""

import asyncio
import contextlib
import itertools
import struct
from typing import NamedTuple

from dcu.dlms import apdu, axdr
from dcu.dlms.data import i8
from dcu.dlms.obis import Obis
from dcu.dlms.services import Item, Request, Selection, Service

MEDIA = {"prime": 0, "tcp": 2, "g3": 3}
NORMAL, URGENT = 0x41, 0xC1
METER_LIST = "40000/0-100:0.0.0*255/2"
EXTENDED_LIST = "40000/0-100:0.0.0*255/5"
OPEN_SESSIONS = "40002/0-100:0.0.5*255/3"
CACHE = "1/0-100:32.0.0*255/2"
CLIENT = "1/0-100:63.0.0*255/2"
TIMEOUT = "1/0-100:63.0.1*255/2"
NETWORK = "40900/0-100:200.0.0*255"
INFORMATION = "40102/0-100:64.0.0*255"
CLOCK = "8/0-0:1.0.0*255/2"
NAME = "1/0-0:42.0.0*255/2"
ENERGY = "3/1-0:1.8.0*255/2"
PROFILE = "7/1-0:99.1.0*255/2"
RELAY = "70/0-0:96.3.10*255/2"
DISCONNECT = "70/0-0:96.3.10*255/1"
RECONNECT = "70/0-0:96.3.10*255/2"
DISPLAY = "1/0-0:96.13.0*255/2"


class Reply(NamedTuple):
    device_id: int
    message_id: int
    size: int
    payload: bytes

    @property
    def response(self):
        assert self.size > 0, f"DCSAP error {self.size}"
        return apdu.decode(self.payload)

    @property
    def codes(self):
        return [result.code for result in self.response.results]

    @property
    def values(self):
        return [result.data and axdr.decode(result.data) for result in self.response.results]

    @property
    def value(self):
        assert self.codes == [0]
        return self.values[0]


class Entry(NamedTuple):
    seq: int
    time: bytes
    device_id: int
    manufacturer: bytes
    name: bytes
    present: bool


class ExtendedEntry(NamedTuple):
    seq: int
    time: bytes
    device_id: int
    manufacturer: bytes
    name: bytes
    present: bool
    medium: int
    mac: bytes
    plc_address: int
    topology: list
    firmware: bytes
    family: bytes
    profile_range: list
    last_contact: int
    clock_offset: int
    phase: int
    update_status: int
    association_errors: int


def plain(data):
    return [plain(item) for item in data.value] if isinstance(data.value, tuple) else data.value


def item(text, data=None, select=None):
    """`select` is a Selection, or the parameters of selector 1."""
    class_id, obis, index = text.split("/")
    if select is not None and not isinstance(select, Selection):
        select = Selection(1, axdr.encode(select))
    return Item(int(class_id), Obis.parse(obis), int(index), select, None if data is None else axdr.encode(data))


def encoded(service, *items, invoke=NORMAL):
    return apdu.encode(Request(service, invoke, items, with_list=len(items) > 1))


class Hes:
    """Requests go out at once, and give a future of their reply."""

    def __init__(self, reader, writer):
        self.writer = writer
        self.received = []
        self._ids = itertools.count(0x101)
        self._awaited = {}
        self.closed = asyncio.create_task(self._read(reader))

    @classmethod
    async def connect(cls, host, port, tls=None):
        return cls(*await asyncio.open_connection(host, port, ssl=tls))

    async def close(self):
        if not self.writer.is_closing():
            self.writer.close()
        await self.closed

    def expect(self, device_id, message_id):
        return self._awaited.setdefault((device_id, message_id), asyncio.get_running_loop().create_future())

    def send(self, device_id, payload):
        message_id = next(self._ids)
        self.writer.write(struct.pack(">IQi", device_id, message_id, len(payload)) + payload)
        return self.expect(device_id, message_id)

    def get(self, device_id, *targets, select=None, invoke=NORMAL):
        return self.send(device_id, encoded(Service.GET, *(item(t, select=select) for t in targets), invoke=invoke))

    def set(self, device_id, target, value, *more, invoke=NORMAL):
        items = map(item, (target, *more[::2]), (value, *more[1::2]))
        return self.send(device_id, encoded(Service.SET, *items, invoke=invoke))

    def action(self, device_id, target, argument=None, *more, invoke=NORMAL):
        items = map(item, (target, *more[::2]), (argument or i8(0), *more[1::2]))
        return self.send(device_id, encoded(Service.ACTION, *items, invoke=invoke))

    async def read(self, device_id, target, select=None):
        return plain((await self.get(device_id, target, select=select)).value)

    async def meters(self, select=None):
        return {entry[4].decode("latin-1"): Entry(*entry) for entry in await self.read(0, METER_LIST, select)}

    async def extended(self):
        _, entries = await self.read(0, EXTENDED_LIST)
        return {entry[4].decode("latin-1"): ExtendedEntry(*entry) for entry in entries}

    async def present(self):
        return {name for name, entry in (await self.meters()).items() if entry.present}

    async def id_of(self, meter):
        return (await self.meters())[meter.name].device_id

    async def _read(self, reader):
        with contextlib.suppress(asyncio.IncompleteReadError, OSError):
            while True:
                device_id, message_id, size = struct.unpack(">IQi", await reader.readexactly(16))
                reply = Reply(device_id, message_id, size, await reader.readexactly(max(size, 0)))
                self.received.append(reply)
                if not (future := self.expect(device_id, message_id)).done():
                    future.set_result(reply)
        self.writer.close()
