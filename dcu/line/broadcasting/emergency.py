"""Emergency orders to the meters' limiters, broadcast again and again since nobody confirms them."""

import asyncio
import logging
from collections import Counter
from typing import NamedTuple

from dcu.clock import Clock
from dcu.dlms import axdr
from dcu.dlms.cosem import ClassId
from dcu.dlms.data import Data, octets, structure, u16, u32
from dcu.dlms.obis import Obis
from dcu.dlms.services import Item, Request, Service
from dcu.dlms.timestamp import DateTime
from dcu.events.log import EventLog
from dcu.events.reasons import Reason
from dcu.events.setting import Setting
from dcu.meters.broadcast import Broadcaster, Seal
from dcu.meters.gate import Priority
from dcu.meters.links.link import POWER_LINE
from dcu.meters.registry import Registry
from dcu.security.credentials import Role
from dcu.store import values
from dcu.store.database import Database
from dcu.tasks import Tasks
from plc.modem import NotSent

log = logging.getLogger(__name__)

MOST_REPEATS = 10_000
LONGEST_INTERVAL = 3_600_000

_EMERGENCY_PROFILE = 8
_MOST_FORMS = 8
_QUIET_BEFORE, _ALONE_FOR = 5.0, 30.0
_RETRY_DELAY, _LONGEST_OUTAGE = 5.0, 600.0
_WHOLE_SHARE = 0.9
_RESUMED_WITHIN = 600
_UNFINISHED = "emergency broadcast"


class Form(NamedTuple):
    limiter: Obis
    seal: Seal


_USUAL_FORM = Form(Obis(0, 0, 17, 0, 1), Seal(0x66))


class Profile(NamedTuple):
    number: int
    activation: bytes
    """A date-time. The meters get it as it came."""
    duration: int

    def to_data(self) -> Data:
        return structure(u16(self.number), octets(self.activation), u32(self.duration))

    def __str__(self) -> str:
        try:
            start = DateTime.decode(self.activation).local().isoformat(" ", "seconds")
        except ValueError:
            start = self.activation.hex()
        return f"profile {self.number} from {start} for {self.duration} s"


class Emergency:
    def __init__(
        self, broadcaster: Broadcaster, registry: Registry, database: Database, events: EventLog, clock: Clock
    ) -> None:
        self._broadcaster = broadcaster
        self._registry = registry
        self._database = database
        self._events = events
        self._clock = clock
        self._tasks = Tasks()
        self.repeats = Setting(database, events, "emergency repeats", 3)
        self.interval = Setting(database, events, "emergency interval in ms", 1000)

    async def run(self) -> None:
        """An order that a restart has cut short is sent anew, unless its time is long past."""
        match values.get(self._database, _UNFINISHED):
            case [number, activation, duration, until] if self._clock.now() < until + _RESUMED_WITHIN:
                self._begin(Profile(number, bytes.fromhex(activation), duration), "resumed after a restart")
        try:
            await asyncio.Future()
        finally:
            await self._tasks.close()

    async def send(self, profile: Profile, who: str) -> bool:
        """Returns at once; False if the modem is down. It replaces an order that is still being repeated.

        A failing disk does not hold it up.
        """
        if not self._broadcaster.links.is_up:
            self._events.record(Reason.EMERGENCY, -1, f"{who}: {profile}: not sent, the modem is down".encode())
            return False
        self._begin(profile, who)
        await self._database.flush()
        return True

    def _begin(self, profile: Profile, who: str) -> None:
        forms, left_out = self._forms()
        repeats, interval = self.repeats.value, self.interval.value / 1000
        until = self._clock.now() + repeats * interval
        values.put(self._database, _UNFINISHED, [profile.number, profile.activation.hex(), profile.duration, until])
        text = f"{who}: {profile}, {repeats} times" + f"; no common key for {left_out} meters" * bool(left_out)
        log.warning("emergency broadcast: %s", text)
        self._events.record(Reason.EMERGENCY, 1, text.encode(), data=axdr.encode(profile.to_data()))
        self._tasks.cancel()
        self._tasks.spawn(self._repeat(profile, forms, repeats, interval))

    def _forms(self) -> tuple[list[Form], int]:
        """Those that reach most meters, and the number of meters that none reaches."""
        reach: Counter[Form | None] = Counter()
        for meter in self._registry.listed_on(*POWER_LINE):
            if limiter := meter.family.emergency_limiter:
                seal = Seal.of(meter, Role.BROADCAST)
                reach[Form(limiter, seal) if seal else None] += 1
        forms = [form for form, _ in reach.most_common() if form][:_MOST_FORMS]
        return forms or [_USUAL_FORM], reach.total() - sum(reach[form] for form in forms)

    def _is_network_whole(self) -> bool:
        """Not while many meters that were there a moment ago have yet to come back, as after a reboot of the modem."""
        since = self._clock.now() - _LONGEST_OUTAGE
        records = ((meter, meter.record) for meter in self._registry.listed_on(*POWER_LINE))
        linked = [bool(meter.link) for meter, record in records if record.present or record.change_time > since]
        return sum(linked) >= _WHOLE_SHARE * len(linked)

    async def _repeat(self, profile: Profile, forms: list[Form], repeats: int, interval: float) -> None:
        loop, line = asyncio.get_running_loop(), self._broadcaster.links.line
        began = due = loop.time()
        counted, patience, unsent = 0, _LONGEST_OUTAGE, dict.fromkeys(forms, "")
        while counted < repeats:
            if (spare := due - loop.time() - _QUIET_BEFORE) > 0:
                await asyncio.sleep(spare)
            # A long order must not shut the head-end out for all its length.
            with line.held_from(Priority.COMMAND if due < began + _ALONE_FOR else Priority.IDENTIFICATION):
                await asyncio.sleep(due - loop.time())
                due, was_whole = loop.time() + interval, self._is_network_whole()
                failures = {form: await self._send_once(form, profile) for form in forms}
            unsent = {form: cause for form in unsent if (cause := failures[form])}
            if not all(failures.values()) and (was_whole or patience <= 0):
                counted += 1
            elif patience <= 0:
                break
            else:
                await asyncio.sleep(_RETRY_DELAY)
                due, patience = loop.time(), patience - _RETRY_DELAY
        if unsent or counted < repeats:
            cause = next(cause for cause in failures.values() if cause)
            text = f"{profile}: sent {counted} of {repeats} times, and never in {len(unsent)} of its {len(forms)} forms"
            self._events.record(Reason.EMERGENCY, -1, f"{text}: {cause}".encode())
        values.put(self._database, _UNFINISHED, None)

    async def _send_once(self, form: Form, profile: Profile) -> str:
        """It takes no turn on the line. Gives the cause of a failure."""
        item = Item(ClassId.LIMITER, form.limiter, _EMERGENCY_PROFILE, data=axdr.encode(profile.to_data()))
        try:
            await self._broadcaster.send(Request(Service.SET, 0, (item,)), form.seal)
        except NotSent as error:
            return str(error) or "it did not leave"
        return ""
