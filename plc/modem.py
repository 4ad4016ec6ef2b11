"""What every kind of modem offers to the rest of the concentrator."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple, Protocol


@dataclass(frozen=True, slots=True, eq=False)
class Node:
    """One connection to a device on the line. A device that joins again is a new Node."""

    mac: bytes
    address: int
    serial: bytes


class Position(NamedTuple):
    parent: bytes | None
    """The MAC address of the node that relays for this one; None for the modem itself."""
    level: int


class Datagram(NamedTuple):
    source_port: int
    destination_port: int
    payload: bytes


class NotSent(Exception):
    """The request certainly did not leave."""


class Listener(Protocol):
    def node_joined(self, node: Node) -> None: ...

    def node_left(self, node: Node) -> None: ...

    def received(self, node: Node, datagram: Datagram) -> None: ...

    def modem_up(self) -> None:
        """Follows the `node_joined` calls for the nodes that were attached already."""

    def modem_lost(self) -> None:
        """Every Node is void. The devices may well be attached still, and then join again before `modem_up`."""


class Modem(ABC):
    max_payload: int
    """The longest payload that passes in both directions, whatever its bytes are."""
    dropped: int = 0
    """Damaged frames and malformed messages from the modem."""

    @abstractmethod
    async def run(self, listener: Listener) -> None:
        """Drives the modem until cancelled, through any loss of it or of its port."""

    @abstractmethod
    async def send(self, node: Node, datagram: Datagram) -> bool:
        """Whether the modem confirmed delivery. Unconfirmed data may have arrived all the same. Raises NotSent."""

    @abstractmethod
    def position(self, node: Node) -> Position | None: ...

    @abstractmethod
    async def disconnect(self, node: Node) -> None:
        """Closes the node's connection; it stays in the network and connects again. Raises NotSent."""

    @abstractmethod
    async def unregister(self, node: Node) -> None:
        """Puts the node out of the network, with all that it relays for; they register again. Raises NotSent."""
