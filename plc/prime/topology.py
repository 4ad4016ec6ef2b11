"""Which switch each registered node hangs from, and what has been measured of it."""

from collections import deque
from dataclasses import dataclass

from plc.modem import Carrier, Position
from plc.prime.messages import NetworkEvent, PhaseResponse
from plc.prime.numbers import BASE_SWITCH_ID, NO_SWITCH_ID, NODE_ADDRESSES, Event
from plc.prime.records import Link, RegisteredNode

_CHANGES = {Event.REGISTER, Event.UNREGISTER, Event.PROMOTE, Event.DEMOTE}
_PLC_CHANNELS = range(0x0001, 0x0100)
_RF_CHANNELS = range(0x0200, 0x0400)
# Provisional: PRIME's PHY gives an index in steps of 3 dB, and the list is taken to hold that index.
_DECIBELS = {index: 3.0 * index for index in range(8)}
_MAINS_PERIODS = range(1500, 2300)
_PHASE_TOLERANCE = 20


def phase_of(response: PhaseResponse) -> int:
    """0 if it is not clear. Swapped wires add 180 degrees. Provisional: a later zero crossing is the next phase."""
    if response.mains_period not in _MAINS_PERIODS:
        return 0
    angle = 360 * int.from_bytes(response.difference.to_bytes(4), signed=True) / response.mains_period
    sixths = round(angle / 60)
    return (1, 3, 2)[sixths % 3] if abs(angle - 60 * sixths) <= _PHASE_TOLERANCE else 0


@dataclass(slots=True)
class _Entry:
    parent_id: int = BASE_SWITCH_ID
    node_id: int = 0
    carrier: Carrier | None = None
    snr: float | None = None
    phase: int = 0


class Topology:
    def __init__(self) -> None:
        self._nodes: dict[bytes, _Entry] = {}
        self._switches: dict[int, bytes] = {}
        self._since_request: deque[NetworkEvent] = deque(maxlen=len(NODE_ADDRESSES))

    @property
    def registered(self) -> list[bytes]:
        return list(self._nodes)

    @property
    def switch_count(self) -> int:
        return len(self._switches)

    def clear(self) -> None:
        self._nodes.clear()
        self._switches.clear()
        self._since_request.clear()

    def list_requested(self) -> None:
        """What the modem indicates from now on is newer than the list, and stands against it."""
        self._since_request.clear()

    def load(self, listed: list[RegisteredNode], *, complete: bool) -> None:
        if complete:
            self._nodes = {record.mac: self._nodes[record.mac] for record in listed if record.mac in self._nodes}
            self._switches.clear()
        for record in listed:
            self._place(record)
        for event in self._since_request:
            self._change(event)

    def apply(self, event: NetworkEvent) -> None:
        if event.event in _CHANGES:
            self._since_request.append(event)
            self._change(event)

    def load_links(self, links: list[Link]) -> None:
        heard = {(link.parent_switch_id, link.node_id): link.snr for link in links}
        for entry in self._nodes.values():
            if (index := heard.get((entry.parent_id, entry.node_id))) is not None:
                entry.snr = _DECIBELS.get(index)

    def note_phase(self, response: PhaseResponse) -> None:
        if entry := self._nodes.get(response.mac):
            entry.phase = phase_of(response)

    def position(self, mac: bytes) -> Position | None:
        path = [mac]
        while (entry := self._nodes.get(path[-1])) and entry.parent_id != BASE_SWITCH_ID:
            parent = self._switches.get(entry.parent_id)
            if parent is None or parent in path:
                return None
            path.append(parent)
        if entry is None:
            return None
        hops = tuple(carrier for each in reversed(path) if (carrier := self._nodes[each].carrier))
        parent = path[1] if len(path) > 1 else None
        return Position(
            parent, len(path) - 1, entry.snr, self._nodes[mac].phase, hops if len(hops) == len(path) else ()
        )

    def _change(self, event: NetworkEvent) -> None:
        if event.event != Event.PROMOTE and event.mac in self._switches.values():
            self._switches = {switch_id: mac for switch_id, mac in self._switches.items() if mac != event.mac}
        if event.event == Event.UNREGISTER:
            self._nodes.pop(event.mac, None)
        elif event.event != Event.DEMOTE and (entry := self._place(event)):
            is_plc, is_rf = event.channel in _PLC_CHANNELS, event.channel in _RF_CHANNELS
            entry.carrier = Carrier.PLC if is_plc else Carrier.RF if is_rf else None

    def _place(self, node: RegisteredNode | NetworkEvent) -> _Entry | None:
        if node.mac not in self._nodes and len(self._nodes) >= len(NODE_ADDRESSES):
            return None
        entry = self._nodes.setdefault(node.mac, _Entry())
        if (entry.parent_id, entry.node_id) != (node.parent_switch_id, node.node_id):
            entry.parent_id, entry.node_id, entry.carrier, entry.snr = node.parent_switch_id, node.node_id, None, None
        if node.switch_id != NO_SWITCH_ID:
            self._switches[node.switch_id] = node.mac
        return entry
