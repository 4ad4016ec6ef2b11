"""Estimates of the seconds for which a message takes the power line. Only their ratios matter much."""

from dcu.meters.links.link import Link
from dcu.meters.links.power_line import PowerLineLinks

# Assumed, for DBPSK on PRIME and on G3 alike.
_PER_FRAME = 0.12
_PER_BYTE = 0.0004
_ACKNOWLEDGEMENT = 0.011
_SHORT_MESSAGE = 10
_USUAL_HOPS = 2
_NODES_PER_RELAY = 10


def _frame(size: int) -> float:
    return _PER_FRAME + _PER_BYTE * size


def round_trip(link: Link, size: int = _SHORT_MESSAGE) -> float:
    """A request of that size and a short reply, over each hop."""
    position = link.position()
    hops = position.level + 1 if position else _USUAL_HOPS
    return hops * (_frame(size) + _frame(_SHORT_MESSAGE) + 2 * _ACKNOWLEDGEMENT)


def broadcast(links: PowerLineLinks, size: int) -> float:
    """The modem sends it, and so does every relay."""
    positions = [link.position() for link in links.by_node.values()]
    relays = len({position.parent for position in positions if position and position.parent})
    return (1 + relays + positions.count(None) // _NODES_PER_RELAY) * _frame(size)
