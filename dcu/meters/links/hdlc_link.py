"""Links to meters that speak HDLC. In mode E each connection begins with a sign-on."""

import asyncio
import logging

from dcu.config.links import WiredSettings
from dcu.dlms.general_blocks import GeneralBlock
from dcu.dlms.hdlc.frames import Frame
from dcu.dlms.hdlc.parameters import Parameters
from dcu.dlms.hdlc.primary import Delivery, Failure, Primary, Step
from dcu.dlms.notifications import DataNotificationConfirm
from dcu.iec21.messages import IecError
from dcu.meters.families import PUBLIC_ADDRESS
from dcu.meters.links.bus import Bus
from dcu.meters.links.bus_link import BusLink
from dcu.meters.links.hdlc_operation import operate
from dcu.meters.links.iec_sign_on import NoAnswer, SignOn
from dcu.trace.tracer import Tracer
from plc.modem import Datagram, NotSent
from plc.serial_port import PortError

log = logging.getLogger(__name__)

_IDLE_POLL = 30.0
_THINKING_TIME, _POLL_PAUSE = 10.0, 0.25
_STREAMING = 0x40


def _more_follows(apdu: bytes) -> bool:
    return len(apdu) > 1 and apdu[0] == GeneralBlock.TAG and bool(apdu[1] & _STREAMING)


class HdlcLink(BusLink):
    """It has one HDLC connection at a time. Ending that ends the association on it."""

    def __init__(self, settings: WiredSettings, bus: Bus, tracer: Tracer) -> None:
        super().__init__(settings)
        assert settings.hdlc is not None
        self._hdlc = settings.hdlc
        self._sign_on = SignOn(settings, bus, tracer) if settings.sign_on else None
        self._is_signed_on = False
        self._baud = self._hdlc.baud
        self._bus = bus
        self._tracer = tracer
        self._turn = asyncio.Lock()
        self._client = settings.client or PUBLIC_ADDRESS
        self._primary = self._new_primary(retries=0)
        self._is_answered = False
        self._last_heard = 0.0
        self.line = bus.line

    async def answers(self) -> bool:
        """A meter answers a request to disconnect in any state, and logs no access for it."""
        return await self._operate(self._primary.disconnect()) is None

    async def _attend(self) -> None:
        """Polling shows that the meter is there, and is its only chance to push."""
        loop = asyncio.get_running_loop()
        self._primary = self._new_primary()
        while await self._lasts(_IDLE_POLL):
            async with self._turn:
                if not self._lost.is_set() and loop.time() - self._last_heard > _IDLE_POLL / 2:
                    await self._operate(self._primary.poll() if self._primary.ready else self._primary.disconnect())

    async def send(self, client: int, apdu: bytes) -> bool:
        """The exchange goes on if the caller gives up, or the next frame would collide with the meter's answer."""
        if self._lost.is_set():
            raise NotSent("the meter does not answer")
        delivery = [Delivery.UNKNOWN]
        await asyncio.wait([self._work.spawn(self._exchange(client, apdu, delivery))])
        if delivery[0] is Delivery.NOT_ARRIVED:
            raise NotSent("the meter did not take it")
        return delivery[0] is Delivery.ACKNOWLEDGED

    def _new_primary(self, retries: int = 3) -> Primary:
        hdlc = self._hdlc
        limits = Parameters(hdlc.frame_size, hdlc.frame_size)
        return Primary(self._client, hdlc.address, limits, retries=retries, llc_twice=hdlc.llc_twice)

    async def _exchange(self, client: int, apdu: bytes, delivery: list[Delivery]) -> None:
        loop = asyncio.get_running_loop()
        async with self._turn:
            delivery[0] = Delivery.NOT_ARRIVED
            if self._lost.is_set() or not await self._connect(client):
                return
            self._tracer.note(self.location, False, Datagram(client, self._hdlc.address.logical, apdu))
            self._is_answered = _more_follows(apdu) or apdu[0] == DataNotificationConfirm.TAG
            delivery[0] = Delivery.UNKNOWN
            await self._operate(self._primary.send(apdu))
            delivery[0], deadline, pause = self._primary.delivery, loop.time() + _THINKING_TIME, 0.0
            while self._primary.ready and not self._is_answered and loop.time() < deadline:
                await asyncio.sleep(pause)
                await self._operate(self._primary.poll())
                pause = _POLL_PAUSE

    async def _connect(self, client: int) -> bool:
        if self._primary.ready and client == self._client:
            return True
        if self._primary.ready and await self._operate(self._primary.disconnect()):
            return False
        self._client = client
        self._primary = self._new_primary()
        return await self._operate(self._primary.connect()) is None

    async def _operate(self, first: Frame) -> Failure | None:
        try:
            async with self._bus.turn:
                await self._prepare_line()
                failure = await operate(self._bus, self._primary, first, self._on_step)
        except PortError:
            failure = Failure.SILENT
        self._is_signed_on = self._primary.ready  # mode E ends with the connection
        if failure is Failure.SILENT:
            self._lost.set()
        else:
            self._last_heard = asyncio.get_running_loop().time()
        if failure:
            log.debug("%s, client %d: %s", self.location, self._client, failure)
        return failure

    async def _prepare_line(self) -> None:
        if self._sign_on and not self._is_signed_on:
            try:
                self._baud = await self._sign_on.into_hdlc()
            except IecError as error:
                # It may be deaf to that because it is still in HDLC, as after our restart. So that is tried too.
                self.problem = "" if isinstance(error, NoAnswer) else str(error)
                self._baud = self._sign_on.likely_speed
        await self._bus.set_speed(self._baud)

    def _on_step(self, step: Step) -> None:
        if step.apdu:
            self._is_answered = not _more_follows(step.apdu)
        for apdu in filter(None, (step.push, step.apdu)):
            self._tracer.note(self.location, True, Datagram(self._hdlc.address.logical, self._client, apdu))
            self.on_apdu(self._client, apdu)
