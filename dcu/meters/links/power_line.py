"""Links to the meters on the power line."""

from dcu.events.log import EventLog
from dcu.events.reasons import Incident, Reason
from dcu.meters.gate import Gate
from dcu.meters.links.link import POWER_LINE, Link, LinkWatcher, Medium
from dcu.store.meters import MeterRecord
from plc.modem import Datagram, Modem, Node, NotSent, Position

ROUND_TRIPS_AT_ONCE = 2  # one on the air while the other's meter prepares its answer

_SERVER_ADDRESS = 1
_EVERY_SERVER = 0
_REPLY_TIMEOUT = 8.0
_REPLY_TIMEOUT_PER_LEVEL = 4.0


def mac_location(mac: bytes) -> str:
    return mac.hex(":")


def mac_of(record: MeterRecord) -> bytes:
    """Empty for a wired meter."""
    return bytes.fromhex(record.location.replace(":", "")) if record.medium in POWER_LINE else b""


class _NodeLink(Link):
    """A datagram's ports are the DLMS addresses: IEC 61334-4-32's access points on PRIME, the wrapper's on G3."""

    __slots__ = ("_modem", "_node", "line", "location", "max_pdu", "medium", "plc_address", "serial")

    def __init__(self, modem: Modem, medium: Medium, node: Node, line: Gate) -> None:
        super().__init__()
        self.medium = medium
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
        self._modem.doubt(self._node)

    async def measure(self) -> None:
        await self._modem.measure(self._node)

    async def disconnect(self) -> None:
        await self._modem.disconnect(self._node)

    async def unregister(self) -> None:
        await self._modem.unregister(self._node)


class PowerLineLinks:
    """The modem's listener: it turns nodes into links."""

    def __init__(self, modem: Modem, medium: Medium, watcher: LinkWatcher, events: EventLog) -> None:
        self._medium = medium
        self._modem = modem
        self._watcher = watcher
        self._events = events
        self.line = Gate(ROUND_TRIPS_AT_ONCE)
        self.by_node: dict[Node, Link] = {}
        self.is_up = False
        self.max_pdu = modem.max_payload

    async def broadcast(self, client: int, apdu: bytes) -> None:
        """At once: the caller takes its turn on the line, if it needs one. Raises NotSent, also when in doubt."""
        server = _EVERY_SERVER if self._medium is Medium.PRIME else _SERVER_ADDRESS
        if not await self._modem.broadcast(Datagram(client, server, apdu)):
            raise NotSent("the modem did not confirm it")

    def node_joined(self, node: Node) -> None:
        link = self.by_node[node] = _NodeLink(self._modem, self._medium, node, self.line)
        self._watcher.link_up(link)

    def node_left(self, node: Node) -> None:
        self._watcher.link_down(self.by_node.pop(node), device_gone=True)

    def node_refused(self, mac: bytes, reason: str) -> None:
        self._events.incident(Incident.JOIN_REFUSED, f"{mac_location(mac)} may not join: {reason}", source=mac)

    def setting_refused(self, problem: str) -> None:
        self._events.record(Reason.MODEM, -1, problem.encode())

    def received(self, node: Node, datagram: Datagram) -> None:
        self.by_node[node].on_apdu(datagram.destination_port, datagram.payload)

    def modem_up(self) -> None:
        self.is_up = True
        self._events.record(Reason.MODEM, 1)
        self._watcher.settled(self._medium)

    def modem_lost(self) -> None:
        if self.is_up:
            self.is_up = False
            self._events.record(Reason.MODEM, 0)
        while self.by_node:
            self._watcher.link_down(self.by_node.popitem()[1], device_gone=False)
