"""Keeps a flood of events from wearing out the flash."""

from collections.abc import Hashable

from dcu.events.reasons import Rate

_MOST_SOURCES = 16384


class Throttle:
    """For each source, the time at which it has its whole burst again."""

    def __init__(self) -> None:
        self._rested_at: dict[Hashable, float] = {}

    def admit(self, now: float, *limits: tuple[Hashable, Rate | None]) -> bool:
        """Counts the event against all of its limits, or against none."""
        rates = {source: rate for source, rate in limits if rate}
        later = {source: max(self._rested_at.get(source, now), now) + rate.interval for source, rate in rates.items()}
        if any(later[source] - now > (rate.burst + 0.5) * rate.interval for source, rate in rates.items()):
            return False
        for source, time in later.items():
            self._rested_at.pop(source, None)
            self._rested_at[source] = time
        while len(self._rested_at) > _MOST_SOURCES:
            del self._rested_at[next(iter(self._rested_at))]
        return True
