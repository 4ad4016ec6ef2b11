"""The energy balance: what the balancing meter saw go into the network, against the sum of all the other meters."""

import asyncio
import math
from datetime import date, tzinfo
from typing import NamedTuple

from dcu.events.log import EventLog
from dcu.events.setting import Setting
from dcu.meters.meter import Meter
from dcu.meters.registry import Registry
from dcu.profiles.reports.completeness import midnight
from dcu.profiles.reports.energy import Energy
from dcu.profiles.reports.ledger import Ledger
from dcu.store.database import Database

MOST_RATIO = 100_000


class Choice(NamedTuple):
    name: str = ""
    """Empty leaves it to the concentrator."""
    ratio: float = 1
    """Of its transformers, if its registers do not take that in."""


class DayBalance(NamedTuple):
    day: date
    supplied: Energy | None
    """By the balancing meter."""
    metered: Energy
    """The sum of the meters whose whole day is known."""
    counted: int
    missing: int

    @property
    def loss(self) -> float | None:
        """In Wh. With any meter missing there is none, since its consumption would pass for loss."""
        if self.supplied is None or self.missing or not self.counted:
            return None
        return self.supplied.imported - self.supplied.exported - self.metered.imported + self.metered.exported

    @property
    def loss_share(self) -> float | None:
        """Of all that was fed into the network, by the transformer or by customers."""
        fed = self.supplied.imported + self.metered.exported if self.supplied else 0
        return None if self.loss is None or not fed else self.loss / fed


class Balance:
    def __init__(self, ledger: Ledger, registry: Registry, zone: tzinfo, database: Database, events: EventLog) -> None:
        self._ledger = ledger
        self._registry = registry
        self._zone = zone
        self._choice = Setting(
            database,
            events,
            "balancing meter",
            Choice(),
            load=lambda stored: Choice(*stored),
            tell=lambda old, new: f"balancing meter: {_words(old)} -> {_words(new)}",
        )

    @property
    def choice(self) -> Choice:
        return self._choice.value

    def meter(self) -> Meter | None:
        """Unless one is chosen, the wired meter that took in most on its latest known day."""
        if self.choice.name:
            return self._registry.named(self.choice.name)
        days = self._ledger.days()[::-1]

        def intake(meter: Meter) -> int:
            entries = (self._ledger.entry(meter, day) for day in days)
            return next((entry.imported for entry in entries if entry and entry.has_energy), -1)

        return max((meter for meter in self._registry.listed() if meter.access.wired), key=intake, default=None)

    async def choose(self, name: str, ratio: float, who: str) -> bool:
        """Whether it is on disk. Raises ValueError."""
        meter = self._registry.named(name)
        if name.strip() and meter is None:
            raise ValueError(f"no meter on the list is called {name.strip()!r}")
        if not (math.isfinite(ratio) and 1 <= ratio <= MOST_RATIO):
            raise ValueError(f"the ratio must be from 1 to {MOST_RATIO}")
        return await self._choice.change(Choice(str(meter or ""), ratio), who)

    def days(self) -> list[DayBalance]:
        """Oldest first."""
        balancing, listed = self.meter(), len(self._registry.listed())
        deleted = [_last_seen(meter) for meter in self._registry.deleted()]
        found = []
        for day in self._ledger.days():
            totals, own = self._ledger.totals(day), balancing and self._ledger.entry(balancing, day)
            counted, imported, exported, supplied = totals.with_energy, totals.imported, totals.exported, None
            if own and own.has_energy:
                counted, imported, exported = counted - 1, imported - own.imported, exported - own.exported
                supplied = Energy(own.imported / 1000 * self.choice.ratio, own.exported / 1000 * self.choice.ratio)
            begins = midnight(day, self._zone)
            missing = listed - bool(balancing) - counted + sum(seen >= begins for seen in deleted)
            found.append(DayBalance(day, supplied, Energy(imported / 1000, exported / 1000), counted, max(missing, 0)))
        return found

    async def missing_on(self, day: date, most: int) -> list[Meter]:
        """Some of those that the sum lacks. A meter that was deleted since has taken its rows with it."""
        balancing, begins = self.meter(), midnight(day, self._zone)
        found = [m for m in self._registry.deleted() if _last_seen(m) >= begins]
        for number, meter in enumerate(self._registry.listed()):
            if len(found) >= most:
                break
            if meter is not balancing and not self._ledger.has_energy(meter, day):
                found.append(meter)
            if number % 256 == 255:
                await asyncio.sleep(0)
        return found[:most]


def _last_seen(meter: Meter) -> int:
    return meter.record.last_contact or meter.record.change_time


def _words(choice: Choice) -> str:
    return f"{choice.name or 'automatic'}, ratio {choice.ratio:g}"
