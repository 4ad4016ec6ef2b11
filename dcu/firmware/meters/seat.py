"""One update as the floor sees it."""

import asyncio
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple

from dcu.dlms.obis import Obis
from dcu.firmware.meters.blocks import Blocks
from dcu.firmware.meters.library import Image
from dcu.firmware.meters.record import UpdateRecord
from dcu.meters.broadcast import Seal
from dcu.meters.meter import Meter
from dcu.security.credentials import Role
from dcu.tasks import wait_at_most

ALL_SENT = 99
"""In percent. 100 is for an update that has succeeded."""

_KEEP_ALIVE_MARGIN = 20.0
_EXPECTED_BACK_WITHIN = 600.0
_ROUNDS_TO_BE_DEAF = 2
_SAVED_EVERY_PERCENT = 10


class Way(Enum):
    WAIT = auto()
    UNICAST = auto()
    LISTEN = auto()
    YIELD = auto()
    """Give up what was sent, so that another group can be broadcast to. It will come by broadcast later."""


class Group(NamedTuple):
    """Meters for which all this is the same can take the same broadcasts."""

    digest: str
    block_size: int
    obis: Obis
    seal: Seal | None
    """None for a meter that would hear broadcasts, but for which we can make none."""


@dataclass(slots=True, eq=False)
class Seat:
    meter: Meter
    record: UpdateRecord
    save: Callable[[], None]
    flush: Callable[[], Awaitable[bool]]
    group: Group | None = None
    """None for a meter that hears no broadcasts."""
    image: Image | None = None
    blocks: Blocks | None = None
    way: Way = Way.WAIT
    is_active: bool = False
    """It answers, and wants blocks."""
    is_ready: bool = False
    """It is initiated, and has said which blocks it has."""
    must_report: bool = False
    has_heard: bool = False
    missed_rounds: int = 0
    second_chances: int = 2
    silent_since: float | None = None
    block_time: float = 0.0
    keep_alive_time: float = 0.0
    news: asyncio.Event = field(default_factory=asyncio.Event)

    @property
    def is_deaf(self) -> bool:
        return self.missed_rounds >= _ROUNDS_TO_BE_DEAF

    @property
    def is_expected(self) -> bool:
        """Whether it is there, or was until a short while ago."""
        since = self.silent_since
        return since is None or asyncio.get_running_loop().time() - since < _EXPECTED_BACK_WITHIN

    @property
    def needs_association(self) -> bool:
        return self.meter.family.firmware.broadcast_as is not Role.BROADCAST

    @property
    def is_listening(self) -> bool:
        meter = self.meter
        return bool(meter.association_left(meter.family.firmware.role) if self.needs_association else meter.link)

    @property
    def keep_alive_interval(self) -> float:
        timeout = self.meter.family.idle_timeout
        return max(timeout - _KEEP_ALIVE_MARGIN, timeout / 2)

    def give_up_listening(self) -> None:
        self.missed_rounds, self.second_chances = _ROUNDS_TO_BE_DEAF, 0

    def note_progress(self) -> None:
        """It never falls for blocks that turn out lost."""
        before = self.record.percent
        self.record.percent = max(before, min(self.blocks.percent if self.blocks else 0, ALL_SENT))
        if (self.record.percent + 1) // _SAVED_EVERY_PERCENT != (before + 1) // _SAVED_EVERY_PERCENT:
            self.save()

    async def wait_for_news(self, seconds: float | None) -> None:
        await wait_at_most(seconds, self.news)
        self.news.clear()
