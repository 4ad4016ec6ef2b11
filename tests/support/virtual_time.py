"""An event loop on which waiting takes no time: when nothing else can happen, the clock jumps to the next timer."""

import asyncio
import selectors
from datetime import UTC, datetime

from dcu.clock import Clock

START = datetime(2026, 3, 10, 11, 7, 20, tzinfo=UTC).timestamp()
_PATIENCE = 100 * 86400


class _Selector(selectors.PollSelector):
    """poll, not epoll: it makes the kernel hand over what is on its way through a pseudo-terminal."""

    now = 0.0

    def select(self, timeout=None):
        ready = super().select(0)
        if not ready and timeout is None:
            ready = super().select(5)
            assert ready, "deadlock: no timer is set and no input comes"
        elif not ready and timeout:
            # An older kernel may put off loopback delivery for a moment, so look twice before a long jump.
            ready = super().select(0.001) if timeout > 25 else []
            self.now += 0 if ready else timeout
            assert self.now < _PATIENCE, "the test waits for something that never happens"
        return ready


class VirtualLoop(asyncio.SelectorEventLoop):
    def __init__(self):
        self._virtual = _Selector()
        super().__init__(self._virtual)
        self._clock_resolution = 1e-6

    def time(self):
        return self._virtual.now

    def run_in_executor(self, executor, func, *args):
        """At once and in this thread, or the clock would jump while another thread works."""
        future = self.create_future()
        try:
            future.set_result(func(*args))
        except Exception as error:
            future.set_exception(error)
        return future


class VirtualClock(Clock):
    synchronised = True

    def __init__(self, start=START):
        self.offset = start - asyncio.get_running_loop().time()

    def now(self):
        return self.offset + asyncio.get_running_loop().time()

    def is_synchronised(self):
        return self.synchronised


def elapsed_since(began):
    return asyncio.get_running_loop().time() - began


def monotonic():
    return asyncio.get_running_loop().time()


async def until(condition, within=600, step=0.25):
    """Waits, by the loop's clock, for a condition that may be a coroutine function, and gives its value."""
    deadline = monotonic() + within
    while True:
        value = condition()
        value = await value if asyncio.iscoroutine(value) else value
        if value:
            return value
        assert monotonic() < deadline, f"still not so after {within} s"
        await asyncio.sleep(step)
