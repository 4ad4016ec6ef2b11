"""The host's copy of the modem's node tables."""

from plc.modem import Listener, Node, Position
from plc.prime.messages import ConnectedNode, NetworkEvent, RegisteredNode
from plc.prime.numbers import BASE_SWITCH_ID, NO_SWITCH_ID, NODE_ADDRESSES, Event

_SERIAL_IN_LIST = 16


class Connections:
    """Which device has which address. The modem hands addresses out anew at each join."""

    def __init__(self, listener: Listener) -> None:
        self._listener = listener
        self.by_address: dict[int, Node] = {}
        self._by_mac: dict[bytes, Node] = {}
        self._changed_macs: set[bytes] = set()
        self._changed_addresses: set[int] = set()

    def is_current(self, node: Node) -> bool:
        return self.by_address.get(node.address) is node

    def join(self, mac: bytes, address: int, serial: bytes) -> None:
        if address not in NODE_ADDRESSES:
            return
        self.leave(address)
        self.leave_by_mac(mac)
        node = self.by_address[address] = self._by_mac[mac] = Node(mac, address, serial[:_SERIAL_IN_LIST])
        self._listener.node_joined(node)

    def leave(self, address: int) -> None:
        self._changed_addresses.add(address)
        if node := self.by_address.pop(address, None):
            del self._by_mac[node.mac]
            self._listener.node_left(node)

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


class Topology:
    """Which switch each registered node hangs from."""

    def __init__(self) -> None:
        self._parent_ids: dict[bytes, int] = {}
        self._switches: dict[int, bytes] = {}

    def load(self, listed: list[RegisteredNode]) -> None:
        self._parent_ids = {record.mac: record.parent_switch_id for record in listed}
        self._switches = {record.switch_id: record.mac for record in listed if record.switch_id != NO_SWITCH_ID}

    def apply(self, event: NetworkEvent) -> None:
        if event.event in (Event.UNREGISTER, Event.DEMOTE):
            self._switches = {switch_id: mac for switch_id, mac in self._switches.items() if mac != event.mac}
        if event.event == Event.UNREGISTER:
            self._parent_ids.pop(event.mac, None)
        elif event.event in (Event.REGISTER, Event.PROMOTE) and len(self._parent_ids) < len(NODE_ADDRESSES):
            self._parent_ids[event.mac] = event.parent_switch_id
            if event.switch_id != NO_SWITCH_ID:
                self._switches[event.switch_id] = event.mac

    def position(self, mac: bytes) -> Position | None:
        ancestors: list[bytes] = []
        while (parent_id := self._parent_ids.get(mac)) != BASE_SWITCH_ID:
            if parent_id is None or parent_id not in self._switches or self._switches[parent_id] in ancestors:
                return None
            mac = self._switches[parent_id]
            ancestors.append(mac)
        return Position(ancestors[0] if ancestors else None, len(ancestors))
