"""The concentrator's own keys, and a head-end that speaks standard DLMS."""

import asyncio
import hashlib
import struct
from dataclasses import replace

from dcu.cli.wiring import core
from dcu.config import settings
from dcu.dlms import apdu, axdr
from dcu.dlms.acse import AssociationResponse, Mechanism
from dcu.dlms.ciphering import KeyId, Protection, wrap_key
from dcu.dlms.client import Transfer
from dcu.dlms.data import array, enum, i8, octets, structure
from dcu.dlms.errors import ExceptionResponse
from dcu.dlms.greeting import Greeting
from dcu.dlms.initiate import USUAL_CONFORMANCE, Terms
from dcu.dlms.obis import Obis
from dcu.dlms.security import Context, Keys
from dcu.dlms.services import Request, Service
from dcu.security.credentials import Role, Secret
from dcu.security.own_keys import KINDS, ROLES
from tests.support.hes import item, plain
from tests.support.host import BARE

MANAGEMENT, READER, PUBLIC, PRE_ESTABLISHED = 1, 2, 16, 102
TITLE = b"MDC00001"
OBJECT_LIST, SAPS, KEY_TRANSFER = "15/0-0:40.0.0/2", "17/0-0:41.0.0/2", "64/0-0:43.0.0/2"
COUNTER, BROADCAST_COUNTER, READERS_COUNTER = (f"1/0-0:43.1.{n}/2" for n in range(3))
STANDARD_LOG, FRAUD_LOG, COMMUNICATION_LOG = (f"7/0-0:99.98.{n}/2" for n in (0, 1, 5))
IDLE_TIMEOUT = "41/0-0:25.0.0/6"
OWN_KEYS = {(role, kind): hashlib.sha256(f"{role} {kind}".encode()).digest()[:16] for role in ROLES for kind in KINDS}


def keys_of(role=Role.MANAGEMENT):
    return Keys(*(OWN_KEYS[role, kind] for kind in (Secret.ENCRYPTION, Secret.AUTHENTICATION, Secret.BROADCAST)))


async def give_own_keys(site, keys=OWN_KEYS):
    """While the daemon is not running, as before `site.start`."""
    path = site.folder / "own-keys.toml"
    path.write_text('state_dir = "state"')
    async with core.opened(settings.load(path), site.clock) as parts:
        assert await parts.own_keys.change(keys, "the test", "own keys given")


def section(more=""):
    return f'[dlms]\nlisten = "127.0.0.1:0"\n{more}\n[dlms.local]\nlisten = "127.0.0.1:0"\n'


async def start_door(site, meters=0, more="", extra="", **configuration):
    """With the keys. Without `meters` or a lab there is no modem either. Gives a DCSAP session."""
    await give_own_keys(site)
    if meters and not site.lab:
        site.build(meters, days=1)
    if site.lab:
        return await site.start(extra=extra + "\n" + section(more), **configuration)
    await restart_door(site, more, extra)
    return await site.connect()


async def restart_door(site, more="", extra=""):
    await site.stop_daemon()
    await site.start_daemon(**{} if site.lab else BARE, extra=extra + "\n" + section(more))


class Refused(Exception):
    """With the APDU that says so."""


class Wire:
    """A TCP connection, framed by hand."""

    def __init__(self, reader, writer):
        self.reader, self.writer = reader, writer
        self.sent, self.received = [], []

    @classmethod
    async def to(cls, site, port="dlms", source="127.0.0.1"):
        wire = cls(*await asyncio.open_connection(*site.daemon.dlms.addresses[port], local_addr=(source, 0)))
        site._sessions.append(wire)
        return wire

    def send(self, client, device, raw):
        self.sent.append(raw)
        self.writer.write(struct.pack(">HHHH", 1, client, device, len(raw)) + raw)

    async def receive(self):
        """The logical device, the client and the APDU."""
        _, device, client, size = struct.unpack(">HHHH", await self.reader.readexactly(8))
        self.received.append(await self.reader.readexactly(size))
        return device, client, self.received[-1]

    async def exchange(self, client, device, raw):
        self.send(client, device, raw)
        *addresses, reply = await self.receive()
        assert addresses == [device, client]
        return reply

    async def close(self):
        self.writer.close()


class Mdc:
    """A head-end's client in one association."""

    def __init__(self, wire, client=MANAGEMENT, device=1, keys=None, counter=0, **context):
        self.wire, self.client, self.device, self.counter = wire, client, device, counter
        keys = keys or keys_of(Role.READING if client == READER else Role.MANAGEMENT)
        self.context = Context(
            keys, Protection.NONE if client == PUBLIC else Protection.BOTH, TITLE, self.count, **context
        )
        self.terms = Terms(USUAL_CONFORMANCE, 1024)

    def count(self):
        self.counter += 1
        return self.counter

    async def exchange(self, raw):
        return await self.wire.exchange(self.client, self.device, raw)

    async def greet(self, mechanism=Mechanism.HLS_GMAC, password=b""):
        """Gives the AARE. Raises Refused."""
        is_secured = mechanism is Mechanism.HLS_GMAC or self.context.protection
        self.greeting = Greeting(self.terms, mechanism, password, self.context if is_secured else None)
        response = apdu.decode(await self.exchange(self.greeting.request().encode()))
        if not isinstance(response, AssociationResponse) or response.verdict:
            raise Refused(response)
        self.terms = self.greeting.accept(response)
        return response

    async def open(self):
        await self.greet(Mechanism.NONE if self.client == PUBLIC else Mechanism.HLS_GMAC)
        if self.client != PUBLIC:
            self.greeting.check(await self.ask(self.greeting.proof()))
        return self

    async def release(self):
        return apdu.decode(await self.exchange(self.greeting.release().encode()))

    async def ask(self, request):
        transfer = Transfer(replace(request, invoke=0xC1), self.terms)
        while transfer.response is None:
            raw = await self.exchange(self.context.seal(apdu.encode(transfer.outgoing)))
            if raw[0] == ExceptionResponse.TAG:
                raise Refused(apdu.decode(raw))
            assert transfer.accept_encoded(self.context.open(raw).plain)
        return transfer.response

    async def result(self, service, target, value=None, select=None):
        [result] = (await self.ask(Request(service, 0, (item(target, value, select),)))).results
        return result

    async def read(self, target, select=None):
        result = await self.result(Service.GET, target, select=select)
        assert result.code == 0
        return plain(axdr.decode(result.data))

    async def get(self, target, select=None):
        return (await self.result(Service.GET, target, select=select)).code

    async def set(self, target, value):
        return (await self.result(Service.SET, target, value)).code

    async def action(self, target, argument=None):
        return (await self.result(Service.ACTION, target, argument or i8(0))).code

    async def codes(self, log):
        return [code for _, code in await self.read(log)]

    async def rights(self):
        """By the object list: the modes of attributes, and of methods."""
        return {
            (class_id, Obis(*name)): ({n: mode for n, mode, _ in attributes}, dict(methods))
            for class_id, _, name, (attributes, methods) in await self.read(OBJECT_LIST)
        }


async def counter_at(site, target=COUNTER):
    public = await Mdc(await Wire.to(site), PUBLIC).open()
    counter = await public.read(target)
    await public.wire.close()
    return counter


async def associate(site, client=MANAGEMENT, device=1, port="dlms", **more):
    """On a new connection, and from the frame counter that the public client is told."""
    counter = 0 if client == PUBLIC else await counter_at(site, READERS_COUNTER if client == READER else COUNTER)
    return await Mdc(await Wire.to(site, port), client, device, counter=counter, **more).open()


def key_transfer(master=OWN_KEYS[Role.MANAGEMENT, Secret.MASTER], /, **keys):
    return array(structure(enum(KeyId[name.upper()]), octets(wrap_key(master, key))) for name, key in keys.items())
