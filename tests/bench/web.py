"""Every page of the web UI with 2,000 meters against 200, in a real daemon with 63 days of rows, in real time."""

import asyncio
import contextlib
import itertools
import time
from collections import defaultdict

from tests.bench.figure import Figure
from tests.bench.units import FEW, MANY, installed
from tests.support.collection import STATUS
from tests.support.virtual_time import until

STARTS, REPEATS = 3, 9


async def round_trip(unit):
    await asyncio.sleep(0.001)
    began = time.perf_counter()
    await unit.hes.read(0, STATUS)
    unit.hes.received.clear()
    return time.perf_counter() - began


async def visit(unit, name):
    """The page's time, and that of the slowest of the DCSAP requests that go on meanwhile."""
    page, slowest = asyncio.create_task(unit.get(unit.pages[name])), 0
    while not page.done():
        slowest = max(slowest, await round_trip(unit))
    return page.result(), slowest


def ratio(what, many, few, **target):
    return Figure(what, many / few, f"{1000 * many:.1f} to {1000 * few:.1f} ms", **target)


async def run():
    """The two units are asked in turns, so that whatever else the machine does falls on both."""
    tries = defaultdict(list)
    async with contextlib.AsyncExitStack() as stack:
        units = few, many = [await installed(stack, meters) for meters in (FEW, MANY)]
        for start in range(1, STARTS + 1):
            async with contextlib.AsyncExitStack() as running:
                await asyncio.gather(*(unit.start(running) for unit in units))
                for name, unit in itertools.product(few.pages, units):
                    tries["first", unit, name].append(await visit(unit, name))
                if start == STARTS:
                    await until(many.is_counted, 900, step=1)
                    for _, name, unit in itertools.product(range(REPEATS), few.pages, units):
                        tries["later", unit, name].append(await visit(unit, name))
    figures = []
    for when in ("first", "later"):
        small, large = (
            {name: tuple(map(min, zip(*tries[when, unit, name], strict=True))) for name in unit.pages} for unit in units
        )
        figures += [ratio(f"{name}, {when}", large[name][0], small[name][0], at_most=3) for name in large]
        wait, name = max((wait, name) for name, (_, wait) in large.items())
        what = f"the slowest DCSAP reply during a {when} request ({name})"
        figures.append(ratio(what, wait, max(wait for _, wait in small.values()), at_most=3))
    return figures


def measure():
    return asyncio.run(run())
