"""A link: the way to one device for as long as it stays connected, whatever the medium."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from enum import StrEnum, auto
from typing import Protocol

from dcu.config.links import WiredSettings
from dcu.meters.gate import Gate
from plc.modem import NotSent, Position


class Medium(StrEnum):
    PRIME = auto()
    G3 = auto()
    TCP = auto()
    RS485 = auto()


POWER_LINE = (Medium.PRIME, Medium.G3)


class Link(ABC):
    __slots__ = ("on_apdu",)

    medium: Medium
    location: str
    """Unique among the links that are up: a MAC address or a URL."""
    line: Gate
    """Shared by all links that share the medium. A place is held for one round trip."""
    max_pdu: int
    serial: bytes = b""
    plc_address: int = 0
    wired: WiredSettings | None = None

    def __init__(self) -> None:
        self.on_apdu: Callable[[int, bytes], None] = lambda _client, _apdu: None

    @property
    @abstractmethod
    def reply_timeout(self) -> float: ...

    @property
    def patience(self) -> float:
        """How long a reply usually takes at most. After that others get the line, while the wait goes on."""
        return self.reply_timeout / 4

    def position(self) -> Position | None:
        return None

    async def measure(self) -> None:
        """Brings `position` up to date. Raises NotSent."""
        raise NotSent("a wired meter has no position")

    @abstractmethod
    async def send(self, client: int, apdu: bytes) -> bool:
        """Whether delivery was confirmed. Raises NotSent."""

    @abstractmethod
    def fell_silent(self) -> None:
        """The device did not answer several tries."""

    @abstractmethod
    async def disconnect(self) -> None:
        """Ends the link; the device comes back by itself. Raises NotSent."""

    async def unregister(self) -> None:
        """Makes the device join its network again. Raises NotSent."""
        await self.disconnect()


class LinkWatcher(Protocol):
    def link_up(self, link: Link) -> None: ...

    def link_down(self, link: Link, *, device_gone: bool) -> None:
        """Unless the device is known to be gone, it may be back on a new link in a moment."""

    async def pause(self, location: str, seconds: float) -> None:
        """Before the next try to reach a wired meter. It ends early if somebody wants that meter now."""

    def settled(self, medium: Medium, location: str | None = None) -> None:
        """Every device that is there has a link now: on the whole medium, or at one location."""
