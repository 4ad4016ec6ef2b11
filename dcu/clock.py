"""The time of day. Time-outs use the event loop's monotonic clock instead, which no correction can step."""

import asyncio
import ctypes
import time

_TIME_ERROR = 5
_TIMEX_SIZE = 512  # more than any architecture's struct timex


class Clock:
    def now(self) -> float:
        """Unix time."""
        return time.time()

    def is_synchronised(self) -> bool:
        """What the time daemon has told the kernel. A zeroed request only reads."""
        return 0 <= int(ctypes.CDLL(None).adjtimex(ctypes.create_string_buffer(_TIMEX_SIZE))) < _TIME_ERROR


def boot_time_by(clock: Clock) -> float:
    """It changes when the clock is stepped, and by as much."""
    return clock.now() - asyncio.get_running_loop().time()
