"""Links to the meters on the power line."""

from dcu.events.log import EventLog
from dcu.events.reasons import Reason
from dcu.meters.gate import Gate
from dcu.meters.link import Link, LinkWatcher, Medium
from plc.modem import Datagram, Modem, Node, Position

_SERVER_ADDRESS = 1
_ROUND_TRIPS_AT_ONCE = 2  # one on the air while the other's meter prepares its answer
_REPLY_TIMEOUT = 8.0
_REPLY_TIMEOUT_PER_LEVEL = 4.0


def mac_location(mac: bytes) -> str:
    return mac.hex(":")


class _PrimeLink(Link):
    """Bare APDUs over IEC 61334-4-32, whose service access points are the DLMS addresses."""

    medium = Medium.PRIME

    def __init__(self, modem: Modem, node: Node, line: Gate) -> None:
        super().__init__()
        self._modem = modem
        self._node = node
        self.line = line
        self.location = mac_location(node.mac)
        self.serial = node.serial
        self.plc_address = node.address
        self.max_pdu = modem.max_payload

    @property
    def reply_timeout(self) -> float:
        position = self.position()
        return _REPLY_TIMEOUT + _REPLY_TIMEOUT_PER_LEVEL * (position.level if position else 1)

    def position(self) -> Position | None:
        return self._modem.position(self._node)

    async def send(self, client: int, apdu: bytes) -> bool:
        return await self._modem.send(self._node, Datagram(client, _SERVER_ADDRESS, apdu))

    def fell_silent(self) -> None:
        """The base node's keep-alive decides whether it is gone."""

    async def disconnect(self) -> None:
        await self._modem.disconnect(self._node)

    async def unregister(self) -> None:
        await self._modem.unregister(self._node)


class PowerLineLinks:
    """The modem's listener: it turns nodes into links."""

    def __init__(self, modem: Modem, watcher: LinkWatcher, events: EventLog) -> None:
        self._modem = modem
        self._watcher = watcher
        self._events = events
        self._line = Gate(_ROUND_TRIPS_AT_ONCE)
        self._links: dict[Node, Link] = {}
        self.is_up = False

    def node_joined(self, node: Node) -> None:
        link = self._links[node] = _PrimeLink(self._modem, node, self._line)
        self._watcher.link_up(link)

    def node_left(self, node: Node) -> None:
        self._watcher.link_down(self._links.pop(node), device_gone=True)

    def received(self, node: Node, datagram: Datagram) -> None:
        self._links[node].on_apdu(datagram.destination_port, datagram.payload)

    def modem_up(self) -> None:
        self.is_up = True
        self._events.record(Reason.MODEM, 1)
        self._watcher.settled(Medium.PRIME)

    def modem_lost(self) -> None:
        if self.is_up:
            self.is_up = False
            self._events.record(Reason.MODEM, 0)
        while self._links:
            self._watcher.link_down(self._links.popitem()[1], device_gone=False)
