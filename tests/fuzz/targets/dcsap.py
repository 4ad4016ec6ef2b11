"""DCSAP finds the same messages however the bytes arrive, and the whole daemon answers each request exactly once.

The answer is an error of DCSAP, or a response with a result for each item. Nothing fails in the background. The seeds
try each attribute and method that the daemon has. One daemon serves many inputs, so a failure may need earlier ones.
"""

import asyncio
import contextlib
import itertools
import logging
from dataclasses import replace
from unittest import mock

from dcu.dcsap.framing import Header, Splitter, Status
from dcu.dlms import apdu, axdr
from dcu.dlms.cosem import CLOCK_TIME, ObjectTable
from dcu.dlms.cursor import DecodeError
from dcu.dlms.data import i8, octets, structure, u32
from dcu.dlms.errors import Refusal
from dcu.dlms.services import Item, Request, Selection, Service
from dcu.firmware.status import Status as UpdateStatus
from dcu.firmware.status import UpdateFailed
from tests.fuzz import inputs, samples, shaking
from tests.support import hes
from tests.support.site import Site, rare_chores
from tests.support.virtual_time import VirtualLoop, until

LONGEST = 1024
_INPUTS_PER_DAEMON = 2000
_SELECTIONS = [Selection(1, axdr.encode(each)) for each in (u32(1), structure(u32(1), u32(1)))]
_SELECTIONS += samples.SELECTIONS
_FAMILIES = itertools.cycle(["energa", "idis"])


class _ClosedLoop(VirtualLoop):
    """An address that the fuzzer has made up is never looked up or called."""

    door = None

    async def sock_connect(self, sock, address):
        if address != self.door:
            raise ConnectionRefusedError
        await super().sock_connect(sock, address)

    async def getaddrinfo(self, host, *arguments, **options):
        if host != "127.0.0.1":
            raise ConnectionRefusedError
        return await super().getaddrinfo(host, *arguments, **options)


class _Daemon(logging.Handler):
    def __init__(self):
        super().__init__(logging.ERROR)
        self.failures, self.served = [], 0
        self.stack = stack = contextlib.ExitStack()
        self.run = stack.enter_context(asyncio.Runner(loop_factory=_ClosedLoop)).get_loop().run_until_complete
        stack.enter_context(rare_chores())
        refusal = UpdateFailed(UpdateStatus.INVALID_URL, "nothing is fetched")
        stack.enter_context(mock.patch("dcu.firmware.download._check", side_effect=refusal))
        logging.root.addHandler(self)
        stack.callback(logging.root.removeHandler, self)
        self.run(self._start(stack.enter_context(inputs.scratch())))

    def emit(self, record):
        if record.exc_info or "database" in record.getMessage():
            self.failures.append(record.exc_info[1] if record.exc_info else AssertionError(record.getMessage()))

    async def _start(self, folder):
        self.site = site = Site(folder)
        self.stack.callback(lambda: self.run(site.close()))
        site.build(1, days=1, family=next(_FAMILIES))
        await site.lab.start()
        await site.start_daemon(wired="")
        asyncio.get_running_loop().door = tuple(site.daemon.dcsap)
        self.session = await site.connect()
        await until(self.session.present, step=5)

    async def ask(self, device_id, payload):
        if self.session.closed.done():
            self.session = await self.site.connect()
        self.session.received.clear()
        async with asyncio.timeout(86400):
            reply = await self.session.send(device_id, payload)
        await asyncio.sleep(1)  # for what the request has set going
        assert [each for each in self.session.received if each.message_id] == [reply]
        return reply


_running = []


def _daemon():
    if _running and (_running[0].served > _INPUTS_PER_DAEMON or _running[0].site.daemon.restart.is_set()):
        inputs.kept_open.close()
    if not _running:
        _running.append(_Daemon())
        inputs.kept_open.callback(_running.clear)
        inputs.kept_open.push(_running[0].stack)
    _running[0].served += 1
    return _running[0]


def _objects(device_id):
    """Those of the table that answers for the concentrator, or about a meter."""
    daemon = _daemon()
    with mock.patch.object(ObjectTable, "find", autospec=True, return_value=None) as find:
        daemon.run(daemon.ask(device_id, hes.encoded(Service.GET, hes.item(hes.INFORMATION + "/2"))))
    return list(find.call_args.args[0])


def _items(device_id, cosem):
    daemon = _daemon()
    for index, attribute in cosem.attributes.items():
        item = Item(cosem.class_id, cosem.obis, index)
        yield Service.GET, item
        if attribute.select:
            yield from ((Service.GET, replace(item, selection=selection)) for selection in _SELECTIONS)
        if attribute.write:
            [now] = daemon.run(daemon.ask(device_id, hes.encoded(Service.GET, item))).response.results
            yield Service.SET, replace(item, data=now.data or b"\0")
    for index in cosem.methods:
        yield Service.ACTION, Item(cosem.class_id, cosem.obis, index, data=axdr.encode(i8(0)))


def seeds():
    found = [Header(1, 7, 0).reply(content) * 2 for content in (b"", b"abc", Status.EINVALID)]
    found += [b"\1" + apdu.encode(request) for request in samples.REQUESTS]
    found += [b"\1" + hes.encoded(Service.GET, hes.item(hes.PROFILE, select=each)) for each in samples.SELECTIONS]
    found.append(b"\1" + hes.encoded(Service.SET, replace(CLOCK_TIME, data=axdr.encode(octets(samples.TIME)))))
    for device_id in (0, 1):
        for cosem in _objects(device_id):
            found += [bytes([device_id]) + hes.encoded(*pair) for pair in _items(device_id, cosem)]
    return found


def mutate(data, dice):
    with contextlib.suppress(DecodeError):
        if isinstance(request := apdu.decode(data[1:]), Request):
            return data[:1] + apdu.encode(shaking.shaken(request, dice))
    return None


def _feed():
    splitter = Splitter(16)

    def feed(received):
        splitter.feed(received)
        return list(iter(splitter.take, None))

    return feed


def check(data):
    for header, payload in inputs.in_any_pieces(data, _feed):
        assert payload is None or header.reply(payload) in data
    daemon = _daemon()
    try:
        reply = daemon.run(daemon.ask(sum(data[:1]) % 3, data[1:]))
    except Exception:
        if not daemon.failures:
            raise
    if daemon.failures:
        failure = daemon.failures[0]
        with contextlib.suppress(AssertionError):
            inputs.kept_open.close()
        raise failure
    if reply.size <= 0:
        assert reply.size in list(Status) or not data[1:]
        return False
    request, response = apdu.decode(data[1:]), reply.response
    assert isinstance(request, Request)
    assert isinstance(response, Refusal) or response == request.answered(*response.results)
    assert isinstance(response, Refusal) or len(response.results) == len(request.items)
    return True
