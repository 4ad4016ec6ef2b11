"""The time of day. Time-outs use the event loop's monotonic clock instead, which no correction can step."""

import time


class Clock:
    def now(self) -> float:
        """Unix time."""
        return time.time()
