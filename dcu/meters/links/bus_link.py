"""Links to the meters on a bus. A bus says nothing of who is on it, so each meter is called until it answers."""

import asyncio
import logging
from abc import abstractmethod
from collections.abc import Callable, Sequence

from dcu.config.links import WiredSettings
from dcu.meters.links.bus import Bus
from dcu.meters.links.link import Link, LinkWatcher, Medium
from dcu.tasks import Tasks, wait_at_most
from plc.serial_port import PortError

log = logging.getLogger(__name__)

_FIRST_DELAY, _LONGEST_DELAY = 1.0, 60.0
_REOPEN_DELAY = 5.0


class BusLink(Link):
    medium = Medium.RS485
    max_pdu = 1024
    reply_timeout = 0.5  # `send` has done the waiting

    def __init__(self, settings: WiredSettings) -> None:
        super().__init__()
        self.wired = settings
        self.location = settings.location
        self.problem = ""
        """What is known of why it does not answer."""
        self._work = Tasks()
        self._lost = asyncio.Event()

    @abstractmethod
    async def answers(self) -> bool:
        """Asked once, before the link is up."""

    async def keep(self) -> None:
        """Until it is lost."""
        try:
            await self._attend()
        finally:
            self._lost.set()
            await self._work.close()

    def fell_silent(self) -> None:
        """The bus itself shows whether the meter is there."""

    async def disconnect(self) -> None:
        self._lost.set()

    @abstractmethod
    async def _attend(self) -> None:
        """Looks after an idle meter for as long as the link lasts."""

    async def _lasts(self, seconds: float) -> bool:
        await wait_at_most(seconds, self._lost)
        return not self._lost.is_set()


NewLink = Callable[[WiredSettings, Bus], BusLink]


async def keep_bus(meters: Sequence[WiredSettings], watcher: LinkWatcher, new_link: NewLink) -> None:
    """For the meters of one port. Runs until cancelled."""
    bus, reported = Bus(meters[0].port, meters[0].baud), None
    while True:
        try:
            async with bus.opened() as watch, asyncio.TaskGroup() as tasks:
                for settings in meters:
                    tasks.create_task(_keep_meter(settings, bus, watcher, new_link))
                await watch()
        except* PortError as failure:
            problem = str(failure.exceptions[0])
        if problem != reported:
            log.warning("the bus at %s: %s; trying again until it works", bus.port, problem)
        reported = problem
        await asyncio.sleep(_REOPEN_DELAY)


async def _keep_meter(settings: WiredSettings, bus: Bus, watcher: LinkWatcher, new_link: NewLink) -> None:
    delay = _FIRST_DELAY
    while True:
        if await (link := new_link(settings, bus)).answers():
            watcher.link_up(link)
            try:
                await link.keep()
            finally:
                watcher.link_down(link, device_gone=False)
            delay = _FIRST_DELAY
        elif delay == 4 * _FIRST_DELAY and link.problem:
            log.warning("the meter at %s cannot be used: %s", settings.location, link.problem)
        elif delay == 4 * _FIRST_DELAY:
            advice = "check its address, the speed, and that A and B are not swapped"
            log.warning("no meter answers at %s; %s", settings.location, advice)
        await watcher.pause(settings.location, delay)
        delay = min(2 * delay, _LONGEST_DELAY)
