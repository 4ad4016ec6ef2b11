"""What every kind of modem offers to the rest of the concentrator."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection
from dataclasses import dataclass
from enum import StrEnum, auto
from typing import NamedTuple, Protocol


@dataclass(frozen=True, slots=True, eq=False)
class Node:
    """One connection to a device on the line. A device that joins again is a new Node."""

    mac: bytes
    address: int
    serial: bytes
    """While this and the MAC address stay the same, so does the device behind them."""


class Carrier(StrEnum):
    PLC = auto()
    RF = auto()


class Position(NamedTuple):
    parent: bytes | None
    """The MAC address of the node that relays for this one; None for the modem itself."""
    level: int
    snr: float | None = None
    """In dB, of the last hop on which the modem hears the node."""
    phase: int = 0
    """1 to 3, counting the modem's own as 1; 0 for unknown."""
    hops: tuple[Carrier, ...] = ()
    """From the modem outwards; empty if not known."""


class Datagram(NamedTuple):
    source_port: int
    destination_port: int
    payload: bytes


class Traffic(NamedTuple):
    """A datagram as it passes between host and modem."""

    mac: bytes | None
    """None for a broadcast."""
    uplink: bool
    datagram: Datagram
    packet: bytes | None = None
    """The IPv6 packet that carries it, on a network that has those."""


class NotSent(Exception):
    """The request certainly did not leave."""


class Admission(Protocol):
    """Who may be in the network."""

    def admits(self, mac: bytes) -> bool: ...

    def allow_list(self) -> Collection[bytes] | None:
        """All who are admitted, or None if that is anyone who is not denied."""

    def key(self, mac: bytes) -> bytes | None:
        """The node's own 16-byte key: G3's pre-shared key, or PRIME's device-unique key."""

    def keyed(self) -> Collection[bytes]:
        """The nodes that have one."""


class Listener(Protocol):
    def node_joined(self, node: Node) -> None: ...

    def node_left(self, node: Node) -> None: ...

    def node_refused(self, mac: bytes, reason: str) -> None:
        """A device tried to join, and may well try again soon."""

    def received(self, node: Node, datagram: Datagram) -> None: ...

    def modem_up(self) -> None:
        """Follows the `node_joined` calls for the nodes that were attached already."""

    def modem_lost(self) -> None:
        """Every Node is void. The devices may well be attached still, and then join again before `modem_up`."""

    def setting_refused(self, problem: str) -> None:
        """The modem runs, but not as it was configured."""


class Modem(ABC):
    max_payload: int
    """The longest payload that passes in both directions, whatever its bytes are."""
    dropped: int = 0
    """Damaged frames and malformed messages from the modem."""
    tap: Callable[[Traffic], None] | None = None

    @abstractmethod
    async def run(self, listener: Listener) -> None:
        """Drives the modem until cancelled, through any loss of it or of its port."""

    @abstractmethod
    async def send(self, node: Node, datagram: Datagram) -> bool:
        """Whether the modem confirmed delivery. Unconfirmed data may have arrived all the same. Raises NotSent."""

    @abstractmethod
    async def broadcast(self, datagram: Datagram) -> bool:
        """To all nodes, none of which confirms it. Gives whether the modem says that it has left. Raises NotSent."""

    @abstractmethod
    def position(self, node: Node) -> Position | None:
        """What is known, at no cost."""

    @abstractmethod
    async def measure(self, node: Node) -> None:
        """Spends a little air time to bring `position` up to date, as far as the node answers. Raises NotSent."""

    @abstractmethod
    def doubt(self, node: Node) -> None:
        """The node has left several requests unanswered, so it may be gone."""

    @abstractmethod
    async def counters(self) -> dict[str, int]:
        """The modem's own, by names such as data_sent. Raises NotSent."""

    @abstractmethod
    def admission_changed(self) -> None:
        """Puts out those who are no longer admitted, and gives the modem what it needs to let in the others."""

    @abstractmethod
    async def disconnect(self, node: Node) -> None:
        """Closes the node's connection; it stays in the network and connects again. Raises NotSent."""

    @abstractmethod
    async def unregister(self, node: Node) -> None:
        """Puts the node out of the network, with all that it relays for; they register again. Raises NotSent."""
