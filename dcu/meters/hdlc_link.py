"""Links to meters that speak HDLC. A bus says nothing of who is on it, so each meter is called until it answers."""

import asyncio
import contextlib
import logging
from collections.abc import Sequence

from dcu.config.links import HdlcSettings, WiredSettings
from dcu.dlms.general_blocks import GeneralBlock
from dcu.dlms.hdlc.frames import Frame
from dcu.dlms.hdlc.parameters import Parameters
from dcu.dlms.hdlc.primary import Delivery, Failure, Primary, Step
from dcu.dlms.notifications import DataNotificationConfirm
from dcu.meters.families import PUBLIC_ADDRESS
from dcu.meters.hdlc_bus import Bus
from dcu.meters.link import Link, LinkWatcher, Medium
from dcu.tasks import Tasks
from dcu.trace.tracer import Tracer
from plc.modem import Datagram, NotSent
from plc.serial_port import PortError

log = logging.getLogger(__name__)

_FIRST_DELAY, _LONGEST_DELAY = 1.0, 60.0
_REOPEN_DELAY = 5.0
_IDLE_POLL = 30.0
_THINKING_TIME, _POLL_PAUSE = 10.0, 0.25
_STREAMING = 0x40


def _more_follows(apdu: bytes) -> bool:
    return len(apdu) > 1 and apdu[0] == GeneralBlock.TAG and bool(apdu[1] & _STREAMING)


class _HdlcLink(Link):
    """It has one HDLC connection at a time. Ending that ends the association on it."""

    medium = Medium.RS485
    max_pdu = 1024
    reply_timeout = 0.5  # `send` has done the waiting

    def __init__(self, settings: WiredSettings, hdlc: HdlcSettings, bus: Bus, tracer: Tracer) -> None:
        super().__init__()
        self._hdlc = hdlc
        self._bus = bus
        self._tracer = tracer
        self._turn = asyncio.Lock()
        self._work = Tasks()
        self._lost = asyncio.Event()
        self._client = settings.client or PUBLIC_ADDRESS
        self._primary = self._new_primary(retries=0)
        self._is_answered = False
        self._last_heard = 0.0
        self.wired = settings
        self.location = settings.location
        self.line = bus.line

    async def answers(self) -> bool:
        """A meter answers a request to disconnect in any state, and logs no access for it."""
        return await self._operate(self._primary.disconnect()) is None

    async def keep(self) -> None:
        """Until it is lost. Polling shows that the meter is there, and is its only chance to push."""
        loop = asyncio.get_running_loop()
        self._primary = self._new_primary()
        try:
            while not self._lost.is_set():
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(_IDLE_POLL):
                        await self._lost.wait()
                async with self._turn:
                    if not self._lost.is_set() and loop.time() - self._last_heard > _IDLE_POLL / 2:
                        await self._operate(self._primary.poll() if self._primary.ready else self._primary.disconnect())
        finally:
            self._lost.set()
            await self._work.close()

    async def send(self, client: int, apdu: bytes) -> bool:
        """The exchange goes on if the caller gives up, or the next frame would collide with the meter's answer."""
        if self._lost.is_set():
            raise NotSent("the meter does not answer")
        delivery = [Delivery.UNKNOWN]
        await asyncio.wait([self._work.spawn(self._exchange(client, apdu, delivery))])
        if delivery[0] is Delivery.NOT_ARRIVED:
            raise NotSent("the meter did not take it")
        return delivery[0] is Delivery.ACKNOWLEDGED

    def fell_silent(self) -> None:
        """HDLC itself shows whether the meter is there."""

    async def disconnect(self) -> None:
        self._lost.set()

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
        failure = await self._bus.operate(self._primary, first, self._on_step)
        if failure is Failure.SILENT:
            self._lost.set()
        else:
            self._last_heard = asyncio.get_running_loop().time()
        if failure:
            log.debug("%s, client %d: %s", self.location, self._client, failure)
        return failure

    def _on_step(self, step: Step) -> None:
        if step.apdu:
            self._is_answered = not _more_follows(step.apdu)
        for apdu in filter(None, (step.push, step.apdu)):
            self._tracer.note(self.location, True, Datagram(self._hdlc.address.logical, self._client, apdu))
            self.on_apdu(self._client, apdu)


async def keep_bus(meters: Sequence[WiredSettings], watcher: LinkWatcher, tracer: Tracer) -> None:
    """For the meters of one port. Runs until cancelled."""
    assert meters[0].hdlc is not None
    bus, reported = Bus(meters[0].port, meters[0].hdlc.baud), None
    while True:
        try:
            async with bus.opened() as watch, asyncio.TaskGroup() as tasks:
                for settings in meters:
                    tasks.create_task(_keep_meter(settings, bus, watcher, tracer))
                await watch()
        except* PortError as failure:
            problem = str(failure.exceptions[0])
        if problem != reported:
            log.warning("the bus at %s: %s; trying again until it works", bus.port, problem)
        reported = problem
        await asyncio.sleep(_REOPEN_DELAY)


async def _keep_meter(settings: WiredSettings, bus: Bus, watcher: LinkWatcher, tracer: Tracer) -> None:
    assert settings.hdlc is not None
    delay = _FIRST_DELAY
    while True:
        if await (link := _HdlcLink(settings, settings.hdlc, bus, tracer)).answers():
            watcher.link_up(link)
            try:
                await link.keep()
            finally:
                watcher.link_down(link, device_gone=False)
            delay = _FIRST_DELAY
        elif delay == 4 * _FIRST_DELAY:
            advice = "check its address, the speed, and that A and B are not swapped"
            log.warning("no meter answers at %s; %s", settings.location, advice)
        await watcher.pause(settings.location, delay)
        delay = min(2 * delay, _LONGEST_DELAY)
