"""The G3 driver: keeps the coordinator modem running our network, through any restart of either side."""

import asyncio
import logging
import secrets
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace

from plc.g3 import ipv6, paths, startup
from plc.g3 import messages as m
from plc.g3.dialogue import Dialogue, Unusable
from plc.g3.joins import Joins
from plc.g3.memory import NetworkMemory, Standing
from plc.g3.numbers import COORDINATOR, COUNTERS, KEY_SIZE, UNFRAGMENTED, Mac
from plc.g3.options import G3Options
from plc.g3.paths import Answer, Paths
from plc.g3.presence import Presence
from plc.g3.rekey import Rotation
from plc.g3.roster import Roster
from plc.g3.sender import Sender
from plc.modem import Admission, Datagram, Listener, Modem, Node, NotSent, Position, Traffic
from plc.serial_port import PortError

log = logging.getLogger(__name__)

_REOPEN_DELAY = 2.0
_POLL_INTERVAL = 10.0
_REPORT_INTERVAL = 600.0
_MAX_EARLY = 64


@dataclass(frozen=True, slots=True)
class _Contact:
    """The parts that last for as long as the modem answers without a break."""

    dialogue: Dialogue
    sender: Sender
    paths: Paths
    presence: Presence
    joins: Joins


class G3Modem(Modem):
    # Stock firmware reassembles one packet at a time, so of two fragmented answers that overlap one is lost.
    max_payload = UNFRAGMENTED - ipv6.HEADERS

    def __init__(self, port: str, baud: int, options: G3Options, admission: Admission, memory: NetworkMemory) -> None:
        self._port = port
        self._baud = baud
        self._options = options
        self._admission = admission
        self._memory = memory
        self.eui = b""
        """The modem's own, once it has answered."""
        self._is_running = False
        self._contact: _Contact | None = None
        self._rotation: asyncio.Future[list[bytes]] | None = None
        self._rotation_wanted = asyncio.Event()
        self._beginning_rotation = asyncio.Lock()

    async def run(self, listener: Listener) -> None:
        self._listener, self._is_running = listener, True
        self._roster = Roster(self._memory, listener)
        saver = asyncio.create_task(self._roster.keep_saved())
        reported = None
        try:
            while True:
                try:
                    await self._use_port()
                except* (PortError, Unusable, NotSent) as failure:
                    problem = str(failure.exceptions[0])
                if self._contact or problem != reported:
                    log.warning("no G3 modem on %s: %s; trying again until there is", self._port, problem)
                    reported = problem
                self._contact = None
                self._roster.void_nodes()
                listener.modem_lost()
                await asyncio.sleep(_REOPEN_DELAY)
        finally:
            self._contact, self._is_running = None, False
            saver.cancel()
            self._abandon_rotation()

    async def send(self, node: Node, datagram: Datagram) -> bool:
        """A confirm is for the first hop only."""
        contact, member = self._require_contact(), self._roster.current(node)
        packet, before_sending = self._outgoing(node, datagram)
        return await contact.sender.send(
            packet, before_sending, node.address, lambda: contact.presence.unroutable(member)
        )

    async def broadcast(self, datagram: Datagram) -> bool:
        return await self._require_contact().sender.send(*self._outgoing(None, datagram))

    def position(self, node: Node) -> Position | None:
        member = self._roster.by_mac.get(node.mac) if self._contact else None
        return paths.position(member) if member else None

    async def measure(self, node: Node) -> None:
        contact, member = self._require_contact(), self._roster.current(node)
        try:
            if await contact.presence.check(member) is Answer.YES:
                await contact.paths.read_signal(member)
        except Unusable as error:
            raise NotSent("the modem does not answer") from error

    def doubt(self, node: Node) -> None:
        if self._contact and (member := self._roster.by_mac.get(node.mac)) and member.node is node:
            self._contact.presence.unanswered(member)

    async def counters(self) -> dict[str, int]:
        dialogue = self._require_contact().dialogue
        try:
            values = {counter.name.lower(): await dialogue.get_number(counter) for counter in COUNTERS}
        except Unusable as error:
            raise NotSent("the modem does not answer") from error
        return {name: value for name, value in values.items() if value is not None}

    def admission_changed(self) -> None:
        if self._contact:
            self._contact.presence.expel_unadmitted()

    async def disconnect(self, node: Node) -> None:
        """G3 has no connections, so the meter notices nothing."""
        contact, member = self._require_contact(), self._roster.current(node)
        self._roster.withdraw(member)
        contact.presence.doubt(member)

    async def unregister(self, node: Node) -> None:
        """Those that it relays for stay members, and find another way if there is one."""
        contact, member = self._require_contact(), self._roster.current(node)
        await contact.presence.kick(member)
        contact.presence.give_up(member, Standing.EXPELLED)

    @property
    def is_rotating(self) -> bool:
        return self._rotation is not None or self._beginning_rotation.locked()

    async def rotate_group_key(self) -> list[bytes]:
        """The MAC addresses of the members that are left behind, and have to join again.

        Raises NotSent if it cannot begin. Once begun it goes on through any loss of the modem, whether or not the
        caller waits, and after a restart. A call meanwhile waits for the same rotation, and is cancelled with `run`.
        """
        async with self._beginning_rotation:
            self._require_contact()
            network = self._roster.running
            if self._rotation is None and network.next_key is None:
                if not await self._roster.save_network(replace(network, next_key=secrets.token_bytes(KEY_SIZE))):
                    raise NotSent("the new key cannot be stored")
                log.info("changing the group key of the G3 network")
            rotation = self._want_rotation()
            if not self._is_running:  # stopped during the save
                self._abandon_rotation()
        return await asyncio.shield(rotation)

    def _require_contact(self) -> _Contact:
        if self._contact is None:
            raise NotSent("the modem is not connected")
        return self._contact

    def _outgoing(self, node: Node | None, datagram: Datagram) -> tuple[bytes, Callable[[], None]]:
        """The packet, and what is to be done each time that it is about to go to the modem."""
        pan_id, ports = self._roster.running.pan_id, (self._options.own_port, self._options.meter_port)
        destination = ipv6.link_local(pan_id, node.address) if node else ipv6.ALL_NODES
        packet = ipv6.build_packet(ipv6.link_local(pan_id, COORDINATOR), destination, *ports, ipv6.wrap(datagram))
        tap = self.tap

        def before_sending() -> None:
            nonlocal tap
            if node:
                self._roster.current(node)
            if tap:
                tap(Traffic(node.mac if node else None, False, datagram, packet))
                tap = None

        return packet, before_sending

    async def _use_port(self) -> None:
        dialogue, roster, options = Dialogue(self._baud), self._roster, self._options
        early: deque[m.Message] = deque(maxlen=_MAX_EARLY)
        dialogue.on_indication, dialogue.on_damage = early.append, self._drop
        async with dialogue.over(self._port) as tasks:
            board = await startup.start(dialogue, options, roster, self._listener.setting_refused)
            self.eui = b"" if board.eui == "unknown" else bytes.fromhex(board.eui.replace(":", ""))
            sender = Sender(dialogue, has_radio=board.rf and not await dialogue.get_number(Mac.RF_DISABLED))
            await sender.poll()
            pan_id = roster.running.pan_id
            log.info("G3 modem on %s: stack %s, address %s, PAN %04X", self._port, board.version, board.eui, pan_id)
            finder = Paths(dialogue, roster, options.max_hops)
            presence = Presence(dialogue, roster, finder, self._admission)
            joins = Joins(dialogue, roster, presence, self._admission, self._listener)
            self._contact = _Contact(dialogue, sender, finder, presence, joins)
            presence.announce_all()
            self._listener.modem_up()
            dialogue.on_indication = self._on_message
            for message in early:
                self._on_message(message)
            tasks.create_task(presence.run())
            tasks.create_task(joins.run())
            tasks.create_task(self._rotate(Rotation(dialogue, roster, presence, joins, self._admission)))
            tasks.create_task(self._poll(sender))
            await dialogue.uninitialised.wait()
            raise Unusable("the modem has rebooted")

    async def _poll(self, sender: Sender) -> None:
        loop, report_due, reported = asyncio.get_running_loop(), 0.0, self.dropped
        while True:
            await asyncio.sleep(_POLL_INTERVAL)
            await sender.poll()
            if (damaged := self.dropped - reported) and loop.time() >= report_due:
                log.warning("dropped %d damaged frames or packets from the G3 modem", damaged)
                report_due, reported = loop.time() + _REPORT_INTERVAL, self.dropped

    def _want_rotation(self) -> asyncio.Future[list[bytes]]:
        self._rotation = self._rotation or asyncio.get_running_loop().create_future()
        self._rotation_wanted.set()
        return self._rotation

    def _abandon_rotation(self) -> None:
        if self._rotation:
            self._rotation.cancel()
        self._rotation = None
        self._rotation_wanted.clear()

    async def _rotate(self, rotation: Rotation) -> None:
        if self._roster.running.next_key:
            self._want_rotation()
        while await self._rotation_wanted.wait():
            if next_key := self._roster.running.next_key:
                await rotation.switch(next_key)
            left_behind = await rotation.left_behind()
            log.info("the group key is changed; %d meters are left behind and must join again", len(left_behind))
            self._want_rotation().set_result(left_behind)
            self._rotation = None
            self._rotation_wanted.clear()

    def _drop(self, problem: str) -> None:
        log.debug("dropped from the modem: %s", problem)
        self.dropped += 1

    def _on_message(self, message: m.Message) -> None:
        contact = self._require_contact()
        match message:
            case m.DataIndication():
                self._on_data(contact, message)
            case m.BuffersFree(kinds):
                contact.sender.buffers_free(kinds)
            case m.JoinRequest(eui):
                contact.joins.requested(eui)
            case m.JoinComplete():
                contact.joins.completed(message)
            case m.Left(address) if member := self._roster.by_address.get(address):
                contact.presence.give_up(member, Standing.OUTSIDE)

    def _on_data(self, contact: _Contact, message: m.DataIndication) -> None:
        try:
            source, destination, udp = ipv6.parse_packet(message.packet)
        except ipv6.PacketError as error:
            self._drop(str(error))
            return
        pan_id = self._roster.running.pan_id
        member = self._roster.by_address.get(ipv6.short_address(pan_id, source) or COORDINATOR)
        if member is None:
            return
        member.lqi = message.lqi
        contact.presence.heard(member, has_route=True)
        contact.dialogue.hurry(member.record.address)
        is_for_us = destination == ipv6.ALL_NODES or ipv6.short_address(pan_id, destination) == COORDINATOR
        if udp and is_for_us and (datagram := ipv6.unwrap(udp.payload)):
            if self.tap:
                self.tap(Traffic(member.record.eui, True, datagram, message.packet))
            if member.node:
                self._listener.received(member.node, datagram)
