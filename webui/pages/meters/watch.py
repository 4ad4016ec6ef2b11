"""What these pages keep between requests, so that none has to look at every meter."""

import asyncio
import contextlib
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import islice

from dcu.meters.meter import Meter
from dcu.profiles.collection.ranges import RangeReads
from dcu.profiles.reports.balance import Balance
from dcu.profiles.reports.ledger import Ledger
from dcu.store.database import StoreError
from dcu.tasks import wait_until
from webui.pages.meters.diagnosis import Days, Finding, Trouble, examine
from webui.parts import Parts
from webui.routing import Data

_FOR_A_REQUEST = 256
_BETWEEN_PAUSES = 16
_BETWEEN_ROUNDS, _WHILE_UNWATCHED = 10.0, 120.0
_WATCHED_FOR = 300.0
_RANKS = {trouble: rank for rank, trouble in enumerate(Trouble)}


@dataclass(slots=True, eq=False)
class Line:
    meter: Meter
    findings: tuple[Finding, ...] = ()
    rank: int = len(Trouble)
    """That of its gravest trouble."""
    days: Days = field(default_factory=Days)
    snr: float | None = None

    @property
    def name(self) -> str:
        return str(self.meter)

    @property
    def words(self) -> str:
        """What a search looks in, in lower case."""
        record = self.meter.record
        return f"{self.name} {record.location} {record.firmware.decode('latin-1')} {self.meter.family.name}".lower()


class Watch:
    """A meter is examined again when its record or its days change, when it is shown, and otherwise in turn."""

    def __init__(self, parts: Parts) -> None:
        self._parts = parts
        self._loop = asyncio.get_running_loop()
        zone, registry = parts.settings.zone, parts.registry
        self.ledger = Ledger(parts.cache, registry, zone, parts.clock)
        self.balance = Balance(self.ledger, registry, zone, parts.database, parts.events)
        self.ranges = RangeReads(parts.collector, parts.retention, zone, parts.events)
        if parts.courier:
            self.ranges.on_read = parts.courier.dispatcher.hand_over
        self.readings: dict[Meter, Data] = {}
        """The latest that each gave when it was read now."""
        self.lines: dict[Meter, Line] = {}
        self.in_trouble: dict[Trouble, dict[Line, None]] = {trouble: {} for trouble in Trouble}
        self._changed: dict[Meter, None] = {}
        self._turns: dict[Meter, None] = {}
        """Those examined longest ago come first."""
        self._asked_at = self._loop.time()
        self._news = asyncio.Event()
        for meter in registry.listed():
            self._note(meter)
        registry.on_change.append(self._note)
        self.ledger.on_change.append(self._note_days)

    @property
    def unexamined(self) -> int:
        return len(self.lines) - len(self._turns)

    async def refresh(self) -> None:
        """As many meters as a request can afford. The rest follow within seconds."""
        if self._loop.time() - self._asked_at > _WATCHED_FOR:
            self._news.set()
        self._asked_at = self._loop.time()
        await self.ledger.catch_up()
        due = dict.fromkeys([*islice(self._changed, _FOR_A_REQUEST), *islice(self._turns, _FOR_A_REQUEST)])
        await self._examine_all(islice(due, _FOR_A_REQUEST))

    def examine(self, meter: Meter) -> Line:
        """Raises KeyError if it has been deleted."""
        line, position = self.lines[meter], meter.link and meter.link.position()
        self._changed.pop(meter, None)
        self._turns.pop(meter, None)
        self._turns[meter] = None
        self._file(line, examine(self._parts, meter, line.days))
        line.snr = position.snr if position else None
        return line

    async def run(self) -> None:
        round_at = self._loop.time()
        while True:
            self._news.clear()
            await self._examine_all(self._changed)
            pause = _BETWEEN_ROUNDS if self._loop.time() - self._asked_at < _WATCHED_FOR else _WHILE_UNWATCHED
            if self._loop.time() >= round_at + pause:
                await self._examine_all(self._turns)
                round_at = self._loop.time()
            await wait_until(round_at + pause + 0.001, self._news)

    async def _examine_all(self, meters: Iterable[Meter]) -> None:
        for count, meter in enumerate(list(meters), 1):
            with contextlib.suppress(StoreError):  # the unit's own problems tell of that
                if meter in self.lines:
                    self.examine(meter)
            if count % _BETWEEN_PAUSES == 0:
                await asyncio.sleep(0)

    def _file(self, line: Line, findings: list[Finding]) -> None:
        for finding in line.findings:
            self.in_trouble[finding.trouble].pop(line, None)
        for finding in findings:
            self.in_trouble[finding.trouble][line] = None
        line.findings, line.rank = tuple(findings), _RANKS[findings[0].trouble] if findings else len(Trouble)

    def _note(self, meter: Meter) -> None:
        if meter.record.listed:
            if meter not in self.lines:
                self.lines[meter] = Line(meter)
            self._changed[meter] = None
            self._news.set()
        elif line := self.lines.pop(meter, None):
            self._file(line, [])
            for kept in (self._changed, self._turns, self.readings, self.ranges.latest):
                kept.pop(meter, None)

    def _note_days(self, meter: Meter) -> None:
        if line := self.lines.get(meter):
            line.days = Days.of([self.ledger.entry(meter, day) for day in self.ledger.days()])
            self._note(meter)


_watches: dict[Parts, Watch] = {}


def watch_of(parts: Parts) -> Watch:
    """The first call starts it, and it ends with the daemon."""
    if parts not in _watches:
        watch = _watches[parts] = Watch(parts)
        parts.collector.beside(watch.ledger.run())
        parts.collector.beside(watch.run()).add_done_callback(lambda _: _watches.pop(parts))
    return _watches[parts]
