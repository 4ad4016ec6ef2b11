"""Feeds the watchdog only while each part of the daemon gets through a small errand now and then."""

import asyncio
import contextlib
import logging
import os
from collections.abc import Awaitable, Callable, Mapping
from pathlib import Path

log = logging.getLogger(__name__)

ERRAND_INTERVAL = 60.0
PATIENCE = 300.0

_FEEDS_PER_TIMEOUT = 4
_LOOK_AT_QUEUES = 0.2
_LISTEN = "0A"

Errand = Callable[[], Awaitable[object]]
"""Returns if the part is at work, however badly that goes, and never if it is stuck."""


async def run(errands: Mapping[str, Errand], timeout: float, notify: Callable[..., None]) -> None:
    loop = asyncio.get_running_loop()
    sent_at: dict[str, float] = {}

    async def keep_sending(part: str) -> None:
        while True:
            await asyncio.sleep(ERRAND_INTERVAL)
            sent_at[part] = loop.time()
            try:
                await errands[part]()
            except Exception:  # a part that fails is not stuck
                log.exception("the watchdog's errand to %s failed", part)
            del sent_at[part]

    async with asyncio.TaskGroup() as tasks:
        for part in errands:
            tasks.create_task(keep_sending(part))
        reported: list[str] = []
        while True:
            stuck = [part for part, since in sent_at.items() if loop.time() - since > PATIENCE]
            if not stuck:
                notify(WATCHDOG=1)
            if stuck and stuck != reported:
                log.critical("no progress in %s for %d s; systemd will restart us", " and ".join(stuck), PATIENCE)
            elif reported and not stuck:
                log.warning("there is progress again in %s", " and ".join(reported))
            reported = stuck
            await asyncio.sleep(timeout / _FEEDS_PER_TIMEOUT)


async def callers_are_taken() -> None:
    """Returns once each TCP port of this process has shown an empty queue, or one that got shorter.

    Calling the port would fill the event list with connections. The queue of a port that is not served never shrinks.
    """
    waiting: dict[str, int] | None = None
    while True:
        with contextlib.suppress(OSError):  # as when no file descriptor is left, and then no caller is taken either
            now = _queues()
            if waiting is None:
                waiting = {port: length for port, length in now.items() if length}
            else:
                waiting = {port: now[port] for port, length in waiting.items() if now.get(port, 0) >= length}
            if not waiting:
                return
        await asyncio.sleep(_LOOK_AT_QUEUES)


def _queues() -> dict[str, int]:
    """How many connections wait at each of our listening sockets. See proc_net_tcp in the kernel's documentation."""
    ours = set()
    for descriptor in Path("/proc/self/fd").iterdir():
        with contextlib.suppress(FileNotFoundError):
            ours.add(os.readlink(descriptor))  # noqa: PTH115
    queues = {}
    for name in ("tcp", "tcp6"):
        with contextlib.suppress(FileNotFoundError), Path("/proc/self/net", name).open() as table:
            for _, _, _, state, lengths, _, _, _, _, inode, *_ in map(str.split, table):
                if state == _LISTEN and f"socket:[{inode}]" in ours:
                    queues[inode] = int(lengths.partition(":")[2], 16)
    return queues
