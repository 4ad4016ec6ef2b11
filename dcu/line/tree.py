"""Who reaches the modem through whom, with the meters that are gone in the places that they last had."""

import asyncio
import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from enum import StrEnum, auto

from dcu.line.network import Network, Place
from dcu.meters.meter import Meter
from dcu.meters.registry import Registry
from plc.modem import Carrier

WEAK_BELOW = 6.0
"""dB. Provisional: about where the line's faster modulations give out."""

_FRESH_FOR = 20.0
_BETWEEN_BREAKS = 200


class Health(StrEnum):
    """The worst first."""

    GONE = auto()
    WEAK = auto()
    PRESENT = auto()


_RANKS = {health: rank for rank, health in enumerate(Health)}


@dataclass(slots=True, eq=False)
class Branch:
    """A node, and all that it relays for."""

    mac: str
    name: str | None = None
    device_id: int | None = None
    health: Health = Health.PRESENT
    level: int | None = None
    """The number of relays on its way. None if its way is not known; it then stands directly below the root."""
    snr: float | None = None
    phase: int = 0
    by_radio: bool = False
    parent: "Branch | None" = None
    children: list["Branch"] = field(default_factory=list)
    """Relays first, and those in trouble before the others."""
    behind: int = 0
    gone_behind: int = 0
    weak_behind: int = 0

    def path(self) -> list["Branch"]:
        """From the root to itself."""
        path = [self]
        while path[-1].parent:
            path.append(path[-1].parent)
        return path[::-1]

    def walk(self) -> Iterator["Branch"]:
        """All behind it, each followed by those that it relays for."""
        stack = self.children[::-1]
        while stack:
            yield (branch := stack.pop())
            stack += reversed(branch.children)


class Tree:
    def __init__(self, found: list[tuple[Branch, str | None]]) -> None:
        """Each node comes with its parent's address, which is empty for the modem and None if it is not known."""
        self.root = Branch("", level=-1)
        self.by_mac = {branch.mac: branch for branch, _ in found}
        known = self.by_mac | {"": self.root}
        for branch, address in found:
            parent = None if address is None else known.get(address)
            if parent is None or branch in parent.path():  # paths from different moments may form a loop
                branch.level, parent = None, self.root
            branch.parent = parent
            parent.children.append(branch)
        for branch in (*reversed(list(self.root.walk())), self.root):
            branch.children.sort(key=_order)
            for child in branch.children:
                branch.behind += child.behind + 1
                branch.gone_behind += child.gone_behind + (child.health is Health.GONE)
                branch.weak_behind += child.weak_behind + (child.health is Health.WEAK)
        self.in_order = list(self.root.walk())
        self.levels = Counter(branch.level for branch in self.in_order if branch.health is not Health.GONE)


def _order(branch: Branch) -> tuple[bool, int, int, int, str]:
    return not branch.children, _RANKS[branch.health], -branch.gone_behind, -branch.behind, branch.name or branch.mac


class Trees:
    """Keeps the tree for some seconds, unless a node comes or goes. It costs no air time."""

    def __init__(self, network: Network, registry: Registry) -> None:
        self._network = network
        self._registry = registry
        self._building = asyncio.Lock()
        self._tree, self._built = Tree([]), -math.inf
        self._basis: object = None

    async def current(self) -> Tree:
        async with self._building:
            now, listed = asyncio.get_running_loop().time(), self._registry.listed()
            basis = list(self._network.links.by_node), listed
            if basis != self._basis or now - self._built > _FRESH_FOR:
                self._tree = await asyncio.to_thread(Tree, await self._survey(listed))
                self._built, self._basis = now, basis
            return self._tree

    async def _survey(self, listed: list[Meter]) -> list[tuple[Branch, str | None]]:
        found = {}
        for number, place in enumerate(self._network.topology(), 1):
            found[place.node.mac.hex(":")] = _attached(place)
            if number % _BETWEEN_BREAKS == 0:
                await asyncio.sleep(0)
        for meter in listed:
            record = meter.record
            is_missing = record.medium == self._network.medium and record.location not in found
            if is_missing and self._registry.last_at(record.location) is meter:
                found[record.location] = self._gone(meter)
        return list(found.values())

    def _gone(self, meter: Meter) -> tuple[Branch, str | None]:
        record = meter.record
        branch = Branch(record.location, str(meter), record.device_id, Health.GONE, record.level, phase=record.phase)
        if parent := self._registry.get(record.parent_id):
            return branch, parent.record.location
        if self._network.prime:
            return branch, None if record.level else ""
        # G3 learns a path after the join, so a record without one does not mean that there was no relay.
        former = self._tree.by_mac.get(record.location)
        branch.level = former.level if former else None
        return branch, former.parent.mac if former and former.parent and former.level is not None else None


def _attached(place: Place) -> tuple[Branch, str | None]:
    node, position, meter = place
    branch = Branch(meter.record.location if meter else node.mac.hex(":"))
    if meter:
        branch.name, branch.device_id, branch.phase = str(meter), meter.record.device_id, meter.record.phase
    if position is None:
        return branch, None
    branch.level, branch.snr, branch.phase = position.level, position.snr, position.phase or branch.phase
    branch.by_radio = position.hops[-1:] == (Carrier.RF,)
    if position.snr is not None and position.snr < WEAK_BELOW:
        branch.health = Health.WEAK
    return branch, position.parent.hex(":") if position.parent else ""
