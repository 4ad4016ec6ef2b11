"""An upgrade on the line, as the base node runs it: pages, repairs, the restart and the confirmation."""

import asyncio
from collections import Counter
from collections.abc import Callable, Collection, Coroutine
from typing import NamedTuple

from plc import usi
from plc.emulator.line import PowerLine
from plc.emulator.prime_network import Member, Subnetwork
from plc.emulator.prime_node import NodeModems, Offer
from plc.prime import messages as m
from plc.prime.numbers import ALL_NODES, MATCH_MODEL, MATCH_VENDOR, PAGE_SIZES
from plc.prime.numbers import UpgradeFault as Fault
from plc.prime.numbers import UpgradeState as State
from plc.prime.records import UpgradingNode

_CONTROL_SIZE = 16
_PAGE_HEADER = 6
_TRIES = 8
_RESTART_PATIENCE, _RESTART_POLL = 600.0, 1.0


class Order(NamedTuple):
    image: bytes
    targets: list[bytes]
    options: m.UpgradeOptions
    identity: m.UpgradeIdentity
    match_rule: int
    signature_size: int


async def round_trip(line: PowerLine, network: Subnetwork, mac: bytes, answer_size: int = _CONTROL_SIZE) -> bool:
    """One request to a node. Whether its answer came."""
    member = network.members.get(mac)
    for size in (_CONTROL_SIZE, answer_size):
        if member:
            await line.occupy(line.timing.air_time(size, member.level + 1))
        if not (member and member.reachable) or line.loses():
            await asyncio.sleep(line.timing.give_up)
            return False
    return True


class Campaign:
    def __init__(
        self, line: PowerLine, network: Subnetwork, nodes: NodeModems, emit: Callable[[m.Message], None], order: Order
    ) -> None:
        self._line = line
        self._network = network
        self._nodes = nodes
        self._emit = emit
        self._order = order
        page_size = PAGE_SIZES[order.options.page_size - 1]  # left to itself, it takes the largest
        self._offer = Offer(len(order.image), page_size, usi.crc32(order.image), order.signature_size)
        self._missing = {mac: set(self._offer.pages) for mac in order.targets}
        """As far as the base node knows: it takes a page for delivered until the node says otherwise."""
        self.active = dict.fromkeys(order.targets, State.UNKNOWN)
        self.pages_sent = 0

    def records(self) -> list[UpgradingNode]:
        whole = len(self._offer.pages)
        return [UpgradingNode(state, whole - len(self._missing[mac]), mac) for mac, state in self.active.items()]

    async def run(self) -> None:
        for mac in self._order.targets:
            await self._begin(mac)
        await self._transfer()
        # A switch that restarts cuts off all behind it, so the farthest go first.
        levels = {mac: member.level for mac, member in self._network.members.items()}
        for mac in sorted(self._in(State.COMPLETE), key=lambda mac: -levels.get(mac, 0)):
            if await self._reach(mac):
                self._nodes[mac].execute(self._order.options.restart_delay, self._order.options.safety_timer)
                self._hear(mac)
        await self._confirm()
        self._emit(m.UpgradeStatus(State.ENDED, 0, ALL_NODES))

    def abort(self, mac: bytes) -> Coroutine[None, None, None]:
        """The node is out of the upgrade at once. Gives the work of telling it."""
        del self.active[mac]
        return self._kill(mac)

    async def _kill(self, mac: bytes) -> None:
        if await self._insist(mac):
            self._nodes[mac].kill()
        self._emit(m.UpgradeRemoved(mac))

    def _in(self, *states: State) -> list[bytes]:
        return [mac for mac, state in self.active.items() if state in states]

    def _drop(self, mac: bytes, fault: Fault | None) -> None:
        if self.active.pop(mac, None) is not None:
            if fault:
                self._emit(m.UpgradeError(fault, mac))
            self._emit(m.UpgradeRemoved(mac))

    async def _insist(self, mac: bytes, answer_size: int = _CONTROL_SIZE) -> bool:
        for _ in range(_TRIES):
            if await round_trip(self._line, self._network, mac, answer_size):
                return True
        return False

    async def _reach(self, mac: bytes, answer_size: int = _CONTROL_SIZE) -> bool:
        """Whether the node has answered, and is still in the upgrade."""
        if mac in self.active and not await self._insist(mac, answer_size):
            self._drop(mac, Fault.NO_MORE_RETRIES)
        return mac in self.active

    def _hear(self, mac: bytes) -> None:
        node = self._nodes[mac]
        self.active[mac], self._missing[mac] = node.state, node.missing
        self._emit(m.UpgradeStatus(*node.status, mac))
        if node.state == State.EXCEPTION:
            self._drop(mac, None)

    async def _begin(self, mac: bytes) -> None:
        if not await self._reach(mac):
            return
        node, wanted, rule = self._nodes[mac], self._order.identity, self._order.match_rule
        if rule & MATCH_VENDOR and node.identity.vendor != wanted.vendor:
            self._drop(mac, Fault.OTHER_VENDOR)
        elif rule & MATCH_MODEL and node.identity.model != wanted.model:
            self._drop(mac, Fault.OTHER_MODEL)
        elif node.identity.version == wanted.version and node.state != State.ON_TRIAL:
            self._drop(mac, Fault.ALREADY_UPGRADED)
        elif await self._reach(mac):
            node.begin(self._offer)
            self._hear(mac)

    async def _transfer(self) -> None:
        fruitless: Counter[bytes] = Counter()
        while receiving := self._in(State.RECEIVING):
            lacked = {mac: len(self._missing[mac]) for mac in receiving}
            for group in [receiving] if self._order.options.multicast else [[mac] for mac in receiving]:
                for number in sorted(set().union(*(self._missing[mac] for mac in group))):
                    await self._send_page(number, group)
            for mac in receiving:
                if await self._reach(mac, _CONTROL_SIZE + len(self._offer.pages) // 8):
                    self._hear(mac)
                    fruitless[mac] = fruitless[mac] + 1 if len(self._missing[mac]) == lacked[mac] else 0
                    if fruitless[mac] == _TRIES:
                        self._drop(mac, Fault.NO_MORE_RETRIES)

    async def _send_page(self, number: int, group: Collection[bytes]) -> None:
        members, options = self._network.members, self._order.options
        listeners = [members[mac] for mac in group if mac in self.active and mac in members]
        if not listeners:
            return
        page = self._order.image[number * self._offer.page_size :][: self._offer.page_size]
        heard: dict[Member | None, bool] = {None: True}

        def hears(member: Member | None) -> bool:
            if member and member not in heard:
                heard[member] = hears(member.parent) and not member.cut_off and not self._line.loses()
            return heard[member]

        reached = [member.station.mac for member in listeners if hears(member)]
        senders = len({member.parent for member in heard if member})
        acknowledged = bool(options.arq and not options.multicast)
        await self._line.occupy(
            self._line.timing.air_time(_PAGE_HEADER + len(page), senders, acknowledged=acknowledged)
        )
        self.pages_sent += 1
        for member in listeners:
            self._missing[member.station.mac].discard(number)
        for mac in reached:
            self._nodes[mac].take(number, page)

    async def _confirm(self) -> None:
        loop = asyncio.get_running_loop()
        deadline = loop.time() + self._order.options.restart_delay + _RESTART_PATIENCE
        while self.active and loop.time() < deadline:
            await asyncio.sleep(_RESTART_POLL)
            for mac in list(self.active):
                member = self._network.members.get(mac)
                if member and member.reachable and self._nodes[mac].state != State.COUNTDOWN:
                    await self._judge(mac)
        for mac in list(self.active):
            self._drop(mac, Fault.NO_RESTART)

    async def _judge(self, mac: bytes) -> None:
        """A node has registered again. If it is not reached now, its switch may be restarting, so it is tried later."""
        node = self._nodes[mac]
        if not await round_trip(self._line, self._network, mac) or mac not in self.active:
            return
        self._hear(mac)
        if node.state != State.ON_TRIAL:
            self._drop(mac, Fault.REVERTED)
        elif await round_trip(self._line, self._network, mac) and mac in self.active:
            if node.identity.version == self._order.identity.version:
                node.confirm()
                self._hear(mac)
                self.active.pop(mac, None)
            else:
                node.kill()
                self._drop(mac, Fault.OTHER_VERSION)
