"""The host's copy of the modem's table of connections."""

from collections.abc import Callable
from dataclasses import replace

from plc.modem import Listener, Node, NotSent
from plc.prime.numbers import NODE_ADDRESSES
from plc.prime.records import ConnectedNode

_SERIAL_IN_LIST = 16


class Connections:
    """Which device has which address. The modem hands addresses out anew at each join."""

    def __init__(self, listener: Listener, lets_in: Callable[[bytes], bool]) -> None:
        """The listener hears only of those whom `lets_in` accepts."""
        self._listener = listener
        self._lets_in = lets_in
        self._announced: set[Node] = set()
        self.by_address: dict[int, Node] = {}
        self._by_mac: dict[bytes, Node] = {}
        self._changed_macs: set[bytes] = set()
        self._changed_addresses: set[int] = set()

    def is_current(self, node: Node) -> bool:
        return node in self._announced

    def require(self, node: Node) -> None:
        if not self.is_current(node):
            raise NotSent("the node has left")

    def review(self) -> None:
        """For when `lets_in` has changed its mind."""
        for node in list(self.by_address.values()):
            if self._lets_in(node.mac) != self.is_current(node):
                self._withdraw(node)
                self._enter(replace(node))

    def join(self, mac: bytes, address: int, serial: bytes) -> None:
        if address not in NODE_ADDRESSES:
            return
        self.leave(address)
        self.leave_by_mac(mac)
        self._enter(Node(mac, address, serial[:_SERIAL_IN_LIST]))

    def leave(self, address: int) -> None:
        self._changed_addresses.add(address)
        if node := self.by_address.pop(address, None):
            del self._by_mac[node.mac]
            self._withdraw(node)

    def leave_by_mac(self, mac: bytes) -> None:
        if len(self._changed_macs) < 2 * len(NODE_ADDRESSES):
            self._changed_macs.add(mac)
        if node := self._by_mac.get(mac):
            self.leave(node.address)

    def leave_all(self) -> None:
        for address in list(self.by_address):
            self.leave(address)

    def list_requested(self) -> None:
        """What the modem indicates from now on is newer than the list, and stands against it."""
        self._changed_macs.clear()
        self._changed_addresses.clear()

    def reconcile(self, listed: list[ConnectedNode], *, complete: bool) -> None:
        """A list that may have lost a part proves who is there, but not who is gone."""
        macs, addresses = set(self._changed_macs), set(self._changed_addresses)
        if complete:
            for address in self.by_address.keys() - {record.address for record in listed} - addresses:
                self.leave(address)
        for record in listed:
            known = self.by_address.get(record.address)
            if record.mac not in macs and record.address not in addresses and not (known and known.mac == record.mac):
                self.join(record.mac, record.address, record.serial)

    def _enter(self, node: Node) -> None:
        self.by_address[node.address] = self._by_mac[node.mac] = node
        if self._lets_in(node.mac):
            self._announced.add(node)
            self._listener.node_joined(node)

    def _withdraw(self, node: Node) -> None:
        if node in self._announced:
            self._announced.remove(node)
            self._listener.node_left(node)
