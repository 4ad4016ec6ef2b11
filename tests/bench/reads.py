"""Cached reads of 64 rows over 8 DCSAP connections, from real daemons with 63 days of rows and from a bare server."""

import asyncio
import contextlib
import itertools
import random
import select
import socket
import statistics
import sys
import time
from typing import NamedTuple

from dcu.dlms import apdu, axdr
from dcu.dlms.services import Service
from tests.bench import bare_server, history
from tests.bench.bare_server import HEADER
from tests.bench.figure import Figure
from tests.bench.units import FEW, MANY, cpu_seconds, installed
from tests.support.collection import DAY, between
from tests.support.hes import PROFILE, encoded, item
from tests.support.processes import started
from tests.support.virtual_time import until

ROWS, CONNECTIONS, TURNS, READS_A_TURN = 64, 8, 15, 4000
REPLY_SIZE = 6 + 48 * ROWS


class Turn(NamedTuple):
    """In seconds for each read."""

    elapsed: float
    server_cpu: float


def requests(meters, last_read, count):
    """Each for a meter and a time drawn by lot, among the kinds of meter that have no gaps."""
    dice = random.Random(count)
    ids = [device_id for device_id in range(1, meters + 1) if device_id % history.KINDS > 2]
    for number in range(1, count + 1):
        first = 900 * dice.randrange((last_read - 62 * DAY) // 900, last_read // 900 - ROWS)
        payload = encoded(Service.GET, item(PROFILE, select=between(first, first + 900 * (ROWS - 1))))
        yield HEADER.pack(dice.choice(ids), number, len(payload)) + payload


def load(process, port, messages):
    """Each connection sends its next request on the reply to the last. Without asyncio, to stay ahead of any server."""
    with contextlib.ExitStack() as stack:
        poll, waiting, reply = stack.enter_context(select.epoll()), iter(messages), bytearray(HEADER.size + REPLY_SIZE)
        sockets = [stack.enter_context(socket.create_connection(("127.0.0.1", port))) for _ in range(CONNECTIONS)]
        by_number, left = {one.fileno(): one for one in sockets}, len(messages)
        began, cpu = time.perf_counter(), cpu_seconds(process)
        for one in sockets:
            poll.register(one, select.EPOLLIN)
            one.sendall(next(waiting))
        while left:
            ready = poll.poll(60)
            assert ready, "no reply comes"
            for number, _ in ready:
                one, left = by_number[number], left - 1
                assert one.recv_into(reply) == len(reply), reply[:32].hex()
                if message := next(waiting, None):
                    one.sendall(message)
        return Turn((time.perf_counter() - began) / len(messages), (cpu_seconds(process) - cpu) / len(messages))


def ask(unit, message):
    return unit.hes.send(HEADER.unpack_from(message)[0], message[HEADER.size :])


async def check(unit, message):
    [wanted] = apdu.decode(message[HEADER.size :]).items
    _, first, last, _ = axdr.decode(wanted.selection.parameters).value
    rows = (await ask(unit, message)).value.value
    assert (len(rows), rows[0].value[0], rows[-1].value[0]) == (ROWS, first, last)


async def in_turns(servers, turns):
    """For each server, its turns. No request is sent twice."""
    found = [[] for _ in servers]
    for _, (own, (process, port, messages)) in itertools.product(range(turns), zip(found, servers, strict=True)):
        own.append(await asyncio.to_thread(load, process, port, list(itertools.islice(messages, READS_A_TURN))))
    return found


def usual(turns):
    return Turn(*map(statistics.median, zip(*turns, strict=True)))


def against_bare(what, ours, bare, **target):
    """A client that held the bare server back would flatter us, so its rate is taken from its CPU time alone."""
    basis = (
        f"{1 / ours.elapsed:.0f} to {1 / bare.server_cpu:.0f} a second; "
        f"{ours.server_cpu * 1e6:.0f} to {bare.server_cpu * 1e6:.0f} µs of CPU; "
        f"the bare server was {bare.server_cpu / bare.elapsed:.0%} busy"
    )
    return Figure(what, bare.server_cpu / ours.elapsed, basis, **target)


async def run():
    async with contextlib.AsyncExitStack() as stack:
        units = [await installed(stack, meters) for meters in (FEW, MANY)]
        bare = stack.enter_context(started(sys.executable, bare_server.__file__, REPLY_SIZE))
        await asyncio.gather(*(unit.start(stack) for unit in units))
        servers = [(unit.process, unit.dcsap, requests(unit.meters, unit.last_read, 10**6)) for unit in units]
        servers.append((bare, bare.port_when_ready(), requests(FEW, units[0].last_read, 10**6)))
        [early] = await in_turns(servers[1:2], 1)
        was_counting = not await units[1].is_counted()
        for unit in units:
            await until(unit.is_counted, 900, step=1)
            for message in requests(unit.meters, unit.last_read, 100):
                await check(unit, message)
        few, many, baseline = map(usual, await in_turns(servers, TURNS))
    basis = f"{many.elapsed * 1e6:.0f} to {few.elapsed * 1e6:.0f} µs"
    return [
        against_bare(f"reads a second at {FEW} meters, to the bare server's", few, baseline, at_least=0.2),
        against_bare(f"the same at {MANY} meters", many, baseline, at_least=0.2),
        *[against_bare("the same after a start, while the days are counted", usual(early), baseline)] * was_counting,
        Figure(f"a read at {MANY} meters, to one at {FEW}", many.elapsed / few.elapsed, basis, at_most=1.5),
    ]


def measure():
    return asyncio.run(run())
