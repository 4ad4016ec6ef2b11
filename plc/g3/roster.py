"""Who has which short address, and how each stands. The modem keeps no such list."""

import asyncio
import logging
import math
from dataclasses import dataclass

from plc.g3.memory import MemberRecord, NetworkMemory, NetworkRecord, Standing
from plc.g3.numbers import NODE_ADDRESSES
from plc.modem import Listener, Node, NotSent, Position

log = logging.getLogger(__name__)

SAVE_RETRY = 60.0


@dataclass(eq=False, slots=True)
class Member:
    record: MemberRecord
    saved: MemberRecord | None = None
    node: Node | None = None
    position: Position | None = None
    lqi: int | None = None
    due: float = math.inf
    """When it is to be probed."""
    failures: int = 0


class Roster:
    def __init__(self, memory: NetworkMemory, listener: Listener) -> None:
        self._memory = memory
        self._listener = listener
        self.network, records = memory.load()
        self.by_mac = {record.eui: Member(record, record) for record in records}
        self.by_address = {member.record.address: member for member in self.by_mac.values()}
        self._last_address = max(self.by_address, default=0)
        self._unsaved: dict[Member, None] = {}
        self._changed = asyncio.Event()
        self._writing = asyncio.Lock()

    @property
    def running(self) -> NetworkRecord:
        assert self.network is not None
        return self.network

    def having(self, *standings: Standing) -> list[Member]:
        return [member for member in self.by_mac.values() if member.record.standing in standings]

    def current(self, node: Node) -> Member:
        member = self.by_address.get(node.address)
        if member is None or member.node is not node:
            raise NotSent("the node has left")
        return member

    def enrol(self, eui: bytes) -> Member | None:
        """None if no address is left."""
        if eui not in self.by_mac and self._last_address + 1 in NODE_ADDRESSES:
            self._last_address += 1
            member = Member(MemberRecord(eui, self._last_address, Standing.OUTSIDE, 0, 0))
            self.by_mac[eui] = self.by_address[self._last_address] = member
        return self.by_mac.get(eui)

    def update(self, member: Member, record: MemberRecord) -> None:
        """Takes effect at once, and reaches the disk soon."""
        if record != member.record:
            member.record = record
            self._unsaved[member] = None
            self._changed.set()

    def set_standing(self, member: Member, standing: Standing) -> None:
        if standing is not member.record.standing:
            self.update(member, member.record._replace(standing=standing))
        if standing is not Standing.PRESENT:
            self.withdraw(member)
        elif member.node is None:
            eui, address, _, joins, _ = member.record
            member.node = Node(eui, address, eui + joins.to_bytes(4))
            self._listener.node_joined(member.node)

    def withdraw(self, member: Member) -> None:
        if node := member.node:
            member.node = member.position = None
            self._listener.node_left(node)

    def void_nodes(self) -> None:
        for member in self.by_mac.values():
            member.node = None

    async def save_network(self, network: NetworkRecord) -> bool:
        """Takes effect only once it is on disk."""
        if saved := network == self.network or await self._memory.save_network(network):
            self.network = network
        return saved

    async def save(self, member: Member) -> bool:
        async with self._writing:
            record = member.record
            if record != member.saved and await self._memory.save_member(record):
                member.saved = record
            return record == member.saved

    async def keep_saved(self) -> None:
        while await self._changed.wait():
            self._changed.clear()
            while self._unsaved:
                member = next(iter(self._unsaved))
                del self._unsaved[member]
                if not await self.save(member):
                    self._unsaved[member] = None
                    log.debug("%d members of the G3 network are not saved yet", len(self._unsaved))
                    await asyncio.sleep(SAVE_RETRY)
