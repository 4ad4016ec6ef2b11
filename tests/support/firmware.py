"""Updates of the simulated meters, as a head-end and a sniffer see them."""

import asyncio
import contextlib
from dataclasses import replace
from typing import NamedTuple

import pytest

from dcu.dlms import apdu, axdr
from dcu.dlms.ciphering import TAGS, Ciphered, Protection, Under
from dcu.dlms.data import NULL, array, enum, octets, structure, u32
from dcu.dlms.image_transfer import USUAL_NAME
from dcu.dlms.services import Request, Service
from dcu.lab import images
from dcu.lab.models.energa import Energa
from dcu.lab.substation import TIMINGS
from plc.emulator.line import EVERYONE, Kind
from tests.support.security import events, setup_of
from tests.support.updates import FINI, FIRMWARE, INIT, web_server
from tests.support.virtual_time import until

CONTROL = "40054/0-100:0.131.0*255"
ASSOCIATION = "40199/0-100:65.0.4*255"
VERSION = "1/1-0:0.2.0*255/2"
OLD, NEW = b"V2.14", b"V3.00"
BLOCK = 192
WAITING, TRANSFERRING = 4, 5
ABORTED, FAILED, REFUSED = -1, -2, -6


def image_of(blocks, version=NEW, **more):
    """The last block is short."""
    return images.make(version, blocks * BLOCK - 50, **more)


@pytest.fixture
async def web():
    async with web_server({"fw.bin": image_of(60)}) as server:
        server.image_url = f"{server.url}/fw.bin"
        yield server


@contextlib.contextmanager
def makes(*prefixes):
    """The Energa meters built meanwhile are of these makes, in turn."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Energa, "name_for", staticmethod(lambda n: f"{prefixes[(n - 1) % len(prefixes)]}203{n:07d}"))
        yield


def alike(site, count, robust=False, **more):
    """In a robust modulation a block takes a second, so that a small image outlasts the time-outs."""
    timing = replace(TIMINGS[site.plc], symbol=TIMINGS[site.plc].symbol * (10 if robust else 1))
    with makes("SAG"):
        return site.build(count, days=1, timing=timing, **more)


def rule(names, version, url, new_version, priority=100):
    return structure(u32(priority), octets(names), octets(version), structure(octets(url), octets(new_version)))


class Sent(NamedTuple):
    to: bytes
    number: int


class Campaign:
    def __init__(self, site, hes, ids):
        self.site, self.hes, self.ids = site, hes, ids
        self._seen, self._requests = 0, []

    @classmethod
    async def begin(cls, site, threshold=2, **configuration):
        hes = await site.start(**configuration)
        assert (await hes.set(0, f"{CONTROL}/6", u32(threshold))).codes == [0]
        return cls(site, hes, {name: entry.device_id for name, entry in (await hes.meters()).items()})

    async def reconnect(self):
        self.hes = await self.site.connect()

    async def after(self, seconds):
        """With a new session, since an idle one is closed."""
        await asyncio.sleep(seconds)
        await self.reconnect()

    async def order(self, meter, url, unless=None):
        method, argument = (1, octets(url)) if unless is None else (3, structure(octets(url), octets(unless)))
        reply = await self.hes.action(self.ids[meter.name], f"{FIRMWARE}/{method}", argument)
        assert reply.value == u32(reply.value.value)
        return reply.value.value

    async def order_all(self, url, meters=None):
        return await asyncio.gather(*(self.order(meter, url) for meter in meters or self.site.lab.households))

    async def set_rules(self, *rules):
        assert (await self.hes.set(0, f"{CONTROL}/3", array(rules))).codes == [0]

    async def secure(self, meter, policy, broadcast_key=True):
        """As DCSAP65 and 67 leave it."""
        setup, device_id = setup_of(meter, "firmware"), self.ids[meter.name]
        setup.required = Protection(policy)
        keys = {5: setup.keys.encryption, 7: setup.keys.authentication, 6: setup.keys.broadcast * broadcast_key}
        for attribute, value in [*((index, octets(key)) for index, key in keys.items()), (2, enum(policy))]:
            assert (await self.hes.set(device_id, f"{ASSOCIATION}/{attribute}", value)).codes == [0]

    async def read(self, meter, attribute):
        return await self.hes.read(self.ids[meter.name], f"{FIRMWARE}/{attribute}")

    async def standing(self, meter):
        reply = await self.hes.get(self.ids[meter.name], f"{FIRMWARE}/6", f"{FIRMWARE}/7")
        return tuple(value.value for value in reply.values)

    async def reach(self, meter, percent):
        async def is_there():
            return await self.read(meter, 7) >= percent

        await until(is_there, 7200, step=1)

    async def follow(self, meter, within=7200, step=1):
        """Each status and progress that it showed, to the end."""
        seen = []

        async def has_ended():
            seen.append(await self.standing(meter))
            return seen[-1][0] <= 0

        await until(has_ended, within, step)
        return list(dict.fromkeys(seen))

    async def outcomes(self, meters=None, within=86400, step=10):
        return [(await self.follow(meter, within, step))[-1][0] for meter in meters or self.site.lab.households]

    async def assert_updated(self, image, meters=None, **more):
        meters = meters or self.site.lab.households
        assert await self.outcomes(meters, **more) == [0] * len(meters), await self.last_words()
        for meter in meters:
            assert meter.model.flash.running == image
            assert await self.read(meter, 2) == meter.model.flash.version == images.version_in(image)

    async def story(self, meter):
        found = [e for e in await events(self.hes) if e.reason in (INIT, FINI) and e.device_id == self.ids[meter.name]]
        return [(event.reason, event.status, event.data) for event in found]

    async def last_words(self):
        return [event.comment.decode() for event in await events(self.hes, FINI)]

    def requests(self):
        """All that went down the line, opened with the meters' keys, and each with its address."""
        for packet in self.site.sniffed[self._seen :]:
            if packet.kind is Kind.DATA and not packet.uplink:
                with contextlib.suppress(ValueError):
                    if isinstance(message := apdu.decode(self._opened(packet)), Request):
                        self._requests.append((packet.mac, message))
        self._seen = len(self.site.sniffed)
        return self._requests

    def calls(self, method):
        called = ((to, request.items[0]) for to, request in self.requests() if request.service is Service.ACTION)
        return [(to, item) for to, item in called if (item.class_id, item.index) == (18, method)]

    def blocks(self, to=None):
        sent = [Sent(mac, axdr.decode(item.data).value[0].value) for mac, item in self.calls(2)]
        return sent if to is None else [block.number for block in sent if block.to == getattr(to, "mac", to)]

    def broadcasts(self):
        return self.blocks(EVERYONE)

    def _opened(self, packet):
        payload, stations = packet.datagram.payload, self.site.lab.line.stations
        if payload[0] not in TAGS:
            return payload
        message = Ciphered.decode(payload)
        assert (message.under is Under.BROADCAST) == (packet.mac == EVERYONE)
        for meter in stations.values() if packet.mac == EVERYONE else [stations[packet.mac]]:
            security = meter.model.securities.get(packet.datagram.source_port)
            setup = security.setup if security else meter.model.pre_established()
            title = message.title or self.site.title
            if plain := message.open(setup.context().key(message.under), setup.keys.authentication, title):
                return plain
        return payload


def share_keys(meters, role, **keys):
    for meter in meters:
        setup_of(meter, role).keys = replace(setup_of(meter, role).keys, **keys)


def lose_broadcasts(meters, share, dice):
    """Each meter by itself, whereas on the simulated line a relay's loss is also that of all behind it."""

    def deafened(receive):
        def lossy(datagram):
            is_broadcast = datagram.payload[:3] == b"\xc3\x01\x80"
            return [] if is_broadcast and dice.random() < share else receive(datagram)

        return lossy

    for meter in meters:
        meter.receive = deafened(meter.receive)


def make_eager(meter, count):
    """It verifies and activates unasked, once it has so many blocks."""
    methods, flash = meter.objects.find(18, USUAL_NAME).methods, meter.model.flash
    flash.traits, store = flash.traits._replace(verifying=0), methods[2]

    def take(block):
        store(block)
        if len(flash.blocks) == count:
            methods[3](NULL)
            methods[4](NULL)

    methods[2] = take


def lose_blocks(meter, numbers):
    """The meter acknowledges each of these once, or as often as it is named, without storing it."""
    methods, lost = meter.objects.find(18, USUAL_NAME).methods, list(numbers)
    store = methods[2]
    methods[2] = lambda block: lost.remove(block.value[0].value) if block.value[0].value in lost else store(block)
