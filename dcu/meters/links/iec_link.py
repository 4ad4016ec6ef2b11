"""Links to meters that give an IEC 62056-21 readout.

Such a meter knows nothing of DLMS, so its link answers for it, as a read-only server of the latest readout. That makes
it an ordinary meter to everything above.
"""

import asyncio
import logging
from datetime import datetime, time, timedelta
from typing import NamedTuple

from dcu.config.links import WiredSettings
from dcu.dlms import errors
from dcu.dlms.acse import AssociationRequest
from dcu.dlms.cosem import ObjectTable
from dcu.dlms.gatekeeper import Policy
from dcu.dlms.initiate import USUAL_CONFORMANCE, Terms
from dcu.dlms.server import Association
from dcu.dlms.services import Code, Request, Service
from dcu.iec21 import readout
from dcu.iec21.messages import IecError
from dcu.meters.gate import Gate
from dcu.meters.links.bus import Bus
from dcu.meters.links.bus_link import BusLink
from dcu.meters.links.iec_diary import Diarist, Snapshot
from dcu.meters.links.iec_objects import objects_of
from dcu.meters.links.iec_sign_on import NoAnswer, SignOn
from dcu.trace.tracer import Tracer
from plc.modem import NotSent
from plc.serial_port import PortError

log = logging.getLogger(__name__)

FRESH_FOR = 30.0
"""Seconds from its end for which a readout answers all requests."""

_TRIES = 3
_SHORTEST_IDLE, _LONGEST_IDLE = 60.0, 3600.0
_IDLE_FACTOR = 10  # readouts that nobody wants take at most a tenth of the bus's time
_POLICY = Policy(Terms(USUAL_CONFORMANCE, BusLink.max_pdu))


class _Latest(NamedTuple):
    snapshot: Snapshot
    objects: ObjectTable
    ended: float
    took: float


class IecLink(BusLink):
    def __init__(self, settings: WiredSettings, bus: Bus, tracer: Tracer, diarist: Diarist, on_bus: int) -> None:
        super().__init__(settings)
        assert settings.sign_on is not None
        self.line = Gate(1)  # only a readout needs the bus, and no answer should wait for a neighbour's
        self._serial = settings.sign_on.serial
        self._address = settings.sign_on.address
        self._bus = bus
        self._sign_on = SignOn(settings, bus, tracer)
        self._diarist = diarist
        self._on_bus = on_bus
        self._loop = asyncio.get_running_loop()
        self._latest: _Latest | None = None
        self._reading: asyncio.Task[None] | None = None
        self._association = Association(_POLICY)
        self._has_answered = False

    async def answers(self) -> bool:
        await self._read(tries=1)
        return not self._lost.is_set()

    async def send(self, client: int, apdu: bytes) -> bool:
        """An association lapses with its readout, and opening the next takes a new one.

        So the seconds of a readout are never part of the round trip in which the meter's clock is measured.
        """
        if apdu[0] == AssociationRequest.TAG:
            await self._current()
            self._association, self._has_answered = Association(_POLICY), False
        outcome = self._association.receive(apdu)
        for reply in await self._answer(outcome) if isinstance(outcome, Request) else outcome:
            self.on_apdu(client, reply)
        return True

    async def _answer(self, request: Request) -> list[bytes]:
        if request.service is not Service.GET:
            return self._association.respond(request.failed(Code.READ_WRITE_DENIED))
        if self._has_answered and not self._is_fresh():
            return [errors.NOT_ALLOWED_NOW.encode()]
        objects, self._has_answered = (await self._current()).objects, True
        return self._association.respond(request.answered(*(objects.answer(Service.GET, one) for one in request.items)))

    async def _attend(self) -> None:
        """A readout now and then shows that the meter is there, and the first after midnight makes the daily row."""
        while self._latest:
            idle = min(max(_IDLE_FACTOR * self._on_bus * self._latest.took, _SHORTEST_IDLE), _LONGEST_IDLE)
            wait = min(self._latest.ended + idle - self._loop.time(), self._left_of_its_day(self._latest.snapshot))
            if wait <= 0:
                await self._refresh()
            # In short steps, since our clock may be set meanwhile.
            if not await self._lasts(min(max(wait, 0) + 0.001, _SHORTEST_IDLE)):
                return

    def _left_of_its_day(self, snapshot: Snapshot) -> float:
        """Nothing, if it was read on another day than today."""
        zone, now = self._diarist.zone, self._diarist.clock.now()
        day = datetime.fromtimestamp(snapshot.time, zone).date()
        is_today = day == datetime.fromtimestamp(now, zone).date()
        return datetime.combine(day + timedelta(1), time(), zone).timestamp() - now if is_today else 0

    def _is_fresh(self) -> bool:
        latest = self._latest
        return bool(latest and self._loop.time() - latest.ended < FRESH_FOR and self._left_of_its_day(latest.snapshot))

    async def _current(self) -> _Latest:
        """Raises NotSent."""
        for _ in range(2):  # a readout that was under way at midnight is no use after it
            if not self._is_fresh():
                await self._refresh()
        if self._lost.is_set() or self._latest is None:
            raise NotSent(self.problem or "the meter does not answer")
        return self._latest

    async def _refresh(self) -> None:
        """One readout serves all who wait, and goes on if they give up."""
        if not self._lost.is_set():
            if self._reading is None or self._reading.done():
                self._reading = self._work.spawn(self._read(_TRIES))
            await asyncio.wait([self._reading])

    async def _read(self, tries: int) -> None:
        for _ in range(tries):
            try:
                snapshot, took = await self._read_once()
            except (IecError, PortError) as error:
                log.debug("%s: %s", self.location, error)
                self.problem = "" if isinstance(error, NoAnswer | PortError) else str(error)
                if self.problem:
                    self.on_apdu(0, b"")  # counted as a garbled message
                continue
            if self._latest and self._latest.snapshot.name != snapshot.name:
                break  # the next link is this other meter's
            diary = await self._diarist.note(snapshot)
            objects = objects_of(snapshot, diary, self._diarist.zone, self._loop.time)
            self._latest = _Latest(snapshot, objects, self._loop.time(), took)
            return
        self._lost.set()

    async def _read_once(self) -> tuple[Snapshot, float]:
        async with self._bus.turn:
            start = self._loop.time()
            identification, block, began = await self._sign_on.read_out()
        values, now = readout.parse(block), self._loop.time()
        serial = self._serial or readout.serial_number(values) or self._address
        if not serial:
            raise IecError('its readout has no serial number; give it one, such as serial = "12345678"')
        name = identification.manufacturer.upper() + serial[-32:]
        return Snapshot(name, identification, values, self._diarist.clock.now() - (now - began), began), now - start
