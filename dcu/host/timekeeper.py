"""The concentrator's own time: its NTP servers, whether it is valid, and the events about that."""

import asyncio
import logging
import math
from collections.abc import Sequence
from datetime import UTC, datetime

from dcu.clock import Clock, boot_time_by
from dcu.config.host import ntp_list
from dcu.events.log import EventLog
from dcu.events.reasons import Reason
from dcu.host.override import Override
from dcu.host.root.chrony import TOLERANCE, TimeStatus, time_by_hand
from dcu.host.system import Helper, Refused, ask
from dcu.store import values
from dcu.store.database import Database
from dcu.tasks import wait_at_most

log = logging.getLogger(__name__)

_INTERVAL, _WHILE_WAITING, _WITHOUT_HELPER = 30.0, 1.0, 900.0
_TO_SYNCHRONISE = 20.0
_BETWEEN_BURSTS, _BETWEEN_NUDGES = 3.0, 300.0
_REPORTED = "time is valid"


class Timekeeper:
    def __init__(
        self, helper: Helper | None, configured: Sequence[str], database: Database, events: EventLog, clock: Clock
    ) -> None:
        self._helper = helper
        self._database = database
        self._events = events
        self._clock = clock
        self._loop = asyncio.get_running_loop()
        self._servers = Override(database, events, "NTP servers", list(configured), lambda n: " ".join(n) or "none")
        self._changing = asyncio.Lock()
        self._news = asyncio.Event()
        if (reported := values.get(database, _REPORTED)) is None:
            # Where the time is not ours to keep, how we first find it is no news.
            values.put(database, _REPORTED, reported := helper is None and clock.is_synchronised())
        self._reported: bool = reported
        self._list_is_applied = self._ordered = False
        self._waits_until = self._next_nudge = -math.inf
        self._next_burst = math.inf
        self._boot_time = boot_time_by(clock)
        self._problem = ""
        self.status: TimeStatus | None = TimeStatus(False) if helper else None
        """None where chronyd cannot be asked."""

    @property
    def servers(self) -> list[str]:
        return self._servers.value if self._helper else []

    @property
    def problem(self) -> str:
        """Why chronyd cannot be asked."""
        return self._problem

    def is_synchronised(self) -> bool:
        return self.status.synchronised if self.status else self._clock.is_synchronised()

    def is_validated(self) -> bool:
        """As the latest event has it."""
        if not self._helper:
            self._report()
        return self._reported

    async def set_servers(self, texts: Sequence[str], who: str) -> None:
        """Raises ValueError and Refused."""
        if not (servers := ntp_list(texts)):
            raise ValueError("give at least one NTP server")
        async with self._changing:
            before = self._servers.value
            try:
                await ask(self._helper, "time-servers", *servers)
                await self._servers.change(servers, who)
            except Refused:
                self._list_is_applied = False
                raise
            finally:
                self._news.set()
        if servers != before:
            self._wait_for_it()

    async def synchronise(self, who: str) -> None:
        """Only begins it: an event tells the outcome. Raises Refused."""
        async with self._changing:
            await ask(self._helper, "time-synchronise")
            log.info("%s: synchronise the time now", who)
            self._ordered = True
            self._wait_for_it()

    async def set_clock(self, unix: int, who: str) -> None:
        """Such a time is not valid, and a server that answers corrects it. Raises ValueError and Refused."""
        wanted, asked_at = time_by_hand(unix), self._loop.time()
        async with self._changing:
            before = datetime.fromtimestamp(self._clock.now(), UTC)
            # Before the step, so that no meter's clock is set by it and no row is aged out.
            self.status = TimeStatus(False) if self._helper else None
            try:
                await ask(self._helper, "time-set", unix + int(self._loop.time() - asked_at))
            finally:
                self._news.set()
            self._events.audit(who, f"clock: {before:%F %T} -> {wanted:%F %T} UTC")
            self._waits_until = self._next_nudge = -math.inf
            self._report()
        await self._events.flush()

    async def run(self) -> None:
        self._waits_until = self._loop.time() + (_TO_SYNCHRONISE if self._helper else 0)
        while True:
            self._news.clear()
            async with self._changing:
                if self._helper:
                    await self._look()
                self._report()
            interval = _INTERVAL if self._helper else _WITHOUT_HELPER
            await wait_at_most(_WHILE_WAITING if self._loop.time() < self._waits_until else interval, self._news)

    def _wait_for_it(self) -> None:
        self._waits_until = self._loop.time() + _TO_SYNCHRONISE
        self._next_burst = self._loop.time() + _BETWEEN_BURSTS
        self._news.set()

    async def _look(self) -> None:
        try:
            if not self._list_is_applied:  # at each start, since the database may have come from another unit
                await ask(self._helper, "time-servers", *self._servers.value)
                self._list_is_applied = True
            self.status = status = TimeStatus(*await ask(self._helper, "time-status"))
            now = self._loop.time()
            if status.answering and not status.synchronised and now >= max(self._next_nudge, self._waits_until):
                # A server is back, or its time has jumped. By itself chronyd would take several more polls.
                self._report()
                self._next_nudge = now + _BETWEEN_NUDGES
                await ask(self._helper, "time-synchronise")
                self._wait_for_it()
            elif not status.synchronised and self._next_burst <= now < self._waits_until:
                # A burst that was under way at the order may end with too few samples since.
                self._next_burst = now + _BETWEEN_BURSTS
                await ask(self._helper, "time-burst")
            self._problem = ""
        except Refused as refusal:
            if self._problem != str(refusal):
                log.warning("chronyd cannot be asked, so the kernel says whether the time is valid: %s", refusal)
            self.status, self._problem = None, str(refusal)

    def _report(self) -> None:
        """While a synchronisation is under way, the time is not given up for lost."""
        valid, boot_time = self.is_synchronised(), boot_time_by(self._clock)
        if not valid and self._loop.time() < self._waits_until:
            return
        self._waits_until = -math.inf
        step = boot_time - self._boot_time
        has_stepped = abs(step) > TOLERANCE
        if valid != self._reported or (valid and (self._ordered or has_stepped)):
            source = f" with {self.status.source}" if self.status and self.status.source else ""
            text = f"synchronised{source}" if valid else "not synchronised"
            text += f"; the clock was stepped by {step:+.0f} s" if has_stepped else ""
            log.log(logging.INFO if valid else logging.WARNING, "the time is %s", text)
            self._events.record(Reason.TIME_VALIDATION, int(valid), text.encode())
            values.put(self._database, _REPORTED, valid)
        self._reported, self._ordered, self._boot_time = valid, False, boot_time
