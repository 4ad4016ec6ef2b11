"""The time to `ready` and the resident memory of real daemons with 63 days of rows, and with every door open."""

import asyncio
import contextlib
import itertools
import socket
from pathlib import Path

from tests.bench import reads
from tests.bench.figure import Figure
from tests.bench.units import FEW, MANY, installed, resident
from tests.support import dlms_door
from tests.support.virtual_time import until

STARTS, MEGABYTES = 7, 90


async def ready(units):
    times = {unit: [] for unit in units}
    for _, unit in itertools.product(range(STARTS), units):
        async with unit.launched() as seconds:
            times[unit].append(seconds)
    few, many = map(min, times.values())
    basis = f"{many:.2f} to {few:.2f} s"
    return Figure(f"the time to ready at {MANY} meters, to that at {FEW}", many / few, basis, at_most=1.5)


async def memory(unit):
    """After a run of every task, the counting of days, every page and a cached read for each meter."""

    def peak():
        """Since the last call."""
        found = resident(pid, "VmHWM")
        Path(f"/proc/{pid}/clear_refs").write_text("5")
        return found

    async with contextlib.AsyncExitStack() as stack:
        await unit.start(stack, log_in=False)
        pid, at_ready = unit.process.pid, unit.resident_when_ready
        await until(unit.is_counted, 1800, step=1)
        collecting = peak()
        await unit.log_in()
        peak()
        for path in unit.pages.values():
            await unit.get(path)
        for message in reads.requests(unit.meters, unit.last_read, unit.meters):
            assert (await reads.ask(unit, message)).codes == [0]
        most, last = max(collecting, peak()), resident(pid)
        await unit.log_in()
        return [
            Figure(
                f"MB resident at {unit.meters} meters, at the peak",
                most,
                f"{at_ready:.1f} when ready, {collecting:.1f} while collecting, {last:.1f} at the end",
                at_most=MEGABYTES,
            ),
            Figure("the same while a password is checked", peak(), "scrypt takes 32 MiB, and gives it back"),
        ]


async def run():
    """The head-end for deliveries is away, so every profile has rows waiting."""
    async with contextlib.AsyncExitStack() as stack:
        units, away = [await installed(stack, meters) for meters in (FEW, MANY)], stack.enter_context(socket.socket())
        away.bind(("127.0.0.1", 0))
        doors = f'{dlms_door.section()}[delivery]\nto = "127.0.0.1:{away.getsockname()[1]}"'
        for unit in units:
            await dlms_door.give_own_keys(unit)
            unit.configure(extra=doors)
        figures = [await ready(units)]
        for unit in units:
            unit.configure(collection="", extra=doors)
            figures += await memory(unit)
        return figures


def measure():
    return asyncio.run(run())
