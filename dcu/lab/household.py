"""What a household draws from the grid: invented, but believable, and the same for the same seed."""

import math
import random
from datetime import datetime, tzinfo
from functools import lru_cache
from typing import NamedTuple, Protocol

SLOT = 900
"""Power is constant within each quarter of an hour."""

# Demand by hour of the day, in tenths of the mean.
_WORKDAY = (5, 4, 4, 4, 4, 6, 12, 15, 10, 8, 7, 7, 8, 8, 8, 10, 13, 17, 20, 20, 18, 15, 10, 7)
_WEEKEND = (6, 5, 4, 4, 4, 4, 5, 8, 12, 14, 14, 15, 16, 13, 11, 11, 13, 16, 19, 19, 17, 15, 11, 8)
_MASK = 2**64 - 1


class Load(Protocol):
    def watts(self, slot: int) -> int:
        """Negative for export."""


class _Moment(NamedTuple):
    activity: float
    sun: float


@lru_cache(maxsize=8192)
def _moment(slot: int, zone: tzinfo) -> _Moment:
    local = datetime.fromtimestamp(slot * SLOT, zone)
    winter = math.cos(2 * math.pi * (local.timetuple().tm_yday + 10) / 365)
    activity = (_WEEKEND if local.weekday() >= 5 else _WORKDAY)[local.hour] / 10 * (1 + 0.2 * winter)
    from_noon = abs(local.hour + local.minute / 60 - (13 if local.dst() else 12)) / (6 - 2.2 * winter)
    return _Moment(activity, math.cos(min(from_noon, 1) * math.pi / 2) * (0.55 - 0.35 * winter))


def chance(seed: int, number: int) -> float:
    """A number from 0 up to 1 that depends on nothing but its arguments."""
    mixed = (seed + number * 0x9E3779B97F4A7C15) & _MASK
    for factor in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
        mixed = (mixed ^ mixed >> 31) * factor & _MASK
    return (mixed >> 11) / 2**53


class Household:
    def __init__(self, seed: str, zone: tzinfo) -> None:
        dice = random.Random(seed)
        self._seed = dice.getrandbits(64)
        self._zone = zone
        self._standby = dice.uniform(30, 90)
        self._mean = dice.uniform(90, 330)
        self._solar_peak = dice.uniform(3000, 6000) if dice.random() < 0.15 else 0

    def watts(self, slot: int) -> int:
        activity, sun = _moment(slot, self._zone)
        demand = self._standby + self._mean * activity * (0.5 + chance(self._seed, slot))
        if chance(self._seed + 1, slot // 2) < 0.03 * activity:  # an oven or a washing machine, for half an hour
            demand += 800 + 1400 * chance(self._seed + 2, slot // 2)
        if self._solar_peak:
            demand -= self._solar_peak * sun * (0.2 + 0.8 * chance(0, slot // 96))  # all share the day's weather
        return round(demand)
