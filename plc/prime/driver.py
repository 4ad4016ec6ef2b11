"""The PRIME driver: keeps contact with the base-node modem, and our node tables true to its own."""

import asyncio
import contextlib
import logging
from functools import partial

from plc import usi
from plc.modem import Datagram, Listener, Modem, Node, NotSent, Position
from plc.prime import messages
from plc.prime.dialogue import CONFIRM_TIMEOUT, Dialogue, NoAnswer
from plc.prime.messages import (
    ConnectedNode,
    DataConfirm,
    DataIndication,
    DataRequest,
    JoinIndication,
    LeaveIndication,
    Message,
    MessageError,
    NetworkEvent,
    RegisteredNode,
    Release,
)
from plc.prime.nodes import Connections, Topology
from plc.prime.numbers import BASE_NODE_STATE, DataStatus, Event, Pib
from plc.serial_port import PortError, open_port

log = logging.getLogger(__name__)

DATA_CONFIRM_TIMEOUT = 40.0
_REOPEN_DELAY = 2.0
_SHORTEST_POLL_INTERVAL, _POLL_INTERVAL = 1.0, 10.0
_LIST_INTERVAL = 600.0
_REPORT_INTERVAL = 600.0
_LIST_PAUSE_PER_NODE = 0.03  # a list takes 4 ms a node on the wire, so noise cannot make us do little else

_BUSY = {DataStatus.MAC_BUSY, DataStatus.NO_BUFFERS, DataStatus.PREVIOUS_PENDING}
_NO_SUCH_NODE = {DataStatus.BAD_ADDRESS, DataStatus.BAD_HANDLE, DataStatus.BAD_DESTINATION}


class PrimeModem(Modem):
    # The modem drops a frame of over 1021 wire bytes without a word, and each payload byte may need an escape.
    max_payload = 500

    def __init__(self, port: str, baud: int, mac: bytes | None = None) -> None:
        """`mac` is given to a board that has no address yet."""
        self._port = port
        self._baud = baud
        self._mac = mac
        self._dialogue = Dialogue(lambda _: None)
        self._topology = Topology()
        self._awaited_address: int | None = None
        self._in_doubt = asyncio.Event()
        self._up = False
        self._sent = 0

    async def run(self, listener: Listener) -> None:
        self._listener = listener
        reported = None
        while True:
            try:
                await self._use_port()
            except* (PortError, NoAnswer) as failure:
                problem = str(failure.exceptions[0])
            if self._up or problem != reported:
                log.warning("no PRIME modem on %s: %s; trying again until there is", self._port, problem)
                reported = problem
            self._up = False
            listener.modem_lost()
            await asyncio.sleep(_REOPEN_DELAY)

    async def send(self, node: Node, datagram: Datagram) -> bool:
        def claim() -> None:
            self._require_current(node)
            self._awaited_address = node.address

        def is_ours(confirm: DataConfirm) -> bool:
            return confirm.address == node.address

        request = DataRequest(datagram.destination_port, datagram.source_port, node.address, datagram.payload)
        confirm = await self._dialogue.ask(
            request, DataConfirm, is_ours, timeout=DATA_CONFIRM_TIMEOUT, before_sending=claim
        )
        if confirm is None or confirm.status in _NO_SUCH_NODE or confirm.status == DataStatus.CONNECTION_CLOSED:
            self._in_doubt.set()
        if confirm and confirm.status in _BUSY | _NO_SUCH_NODE:
            raise NotSent(f"the modem says {DataStatus(confirm.status).name.lower().replace('_', ' ')}")
        return confirm is not None and confirm.status == DataStatus.SUCCESS

    def position(self, node: Node) -> Position | None:
        return self._topology.position(node.mac)

    async def disconnect(self, node: Node) -> None:
        def forget() -> None:
            # A base node confirms no release, and it is not known whether a leave indication follows.
            self._require_current(node)
            self._connections.leave(node.address)

        await self._dialogue.tell(Release(node.address), forget)
        self._in_doubt.set()

    async def unregister(self, node: Node) -> None:
        if not await self._dialogue.set(Pib.UNREGISTER, node.mac):
            raise NotSent("the modem did not unregister the node")
        self._in_doubt.set()

    def _require_current(self, node: Node) -> None:
        if not self._connections.is_current(node):
            raise NotSent("the node has left")

    async def _use_port(self) -> None:
        deframer = usi.Deframer()

        def on_bytes(received: bytes) -> None:
            for frame in deframer.feed(received):
                self._on_frame(frame)

        self._connections = Connections(self._listener)
        self._started = False
        async with open_port(self._port, self._baud, on_bytes) as port:
            self._dialogue = Dialogue(port.write)
            try:
                async with asyncio.TaskGroup() as tasks:
                    tasks.create_task(port.watch())
                    tasks.create_task(self._supervise())
            finally:
                self._dialogue.close()

    async def _supervise(self) -> None:
        loop = asyncio.get_running_loop()
        lists_due = lists_allowed = report_due = 0.0
        reported = self.dropped
        while True:
            if self.dropped > reported and loop.time() >= report_due:
                log.warning("dropped %d damaged frames from the modem; check its cable", self.dropped - reported)
                report_due, reported = loop.time() + _REPORT_INTERVAL, self.dropped
            await self._poll()
            if not self._started:
                await self._start()
                lists_due, lists_allowed, reported = 0.0, 0.0, self.dropped  # a modem chatters as it boots
            if self._in_doubt.is_set():
                self._in_doubt.clear()
                lists_due = lists_allowed
            if loop.time() >= lists_due:
                lists_are_whole = await self._read_lists()
                lists_allowed = loop.time() + _LIST_PAUSE_PER_NODE * len(self._connections.by_address)
                lists_due = loop.time() + _LIST_INTERVAL if lists_are_whole else lists_allowed
                if lists_are_whole and not self._up:
                    self._up = True
                    self._listener.modem_up()
            await asyncio.sleep(_SHORTEST_POLL_INTERVAL)
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(min(_POLL_INTERVAL, lists_due - loop.time())):
                    await self._in_doubt.wait()

    async def _poll(self) -> None:
        # If the word of a reboot was lost, our addresses lead to the wrong nodes. A counter that fell gives it away.
        former, self._sent = self._sent, int.from_bytes(await self._dialogue.get(Pib.CONTROL_PACKETS_SENT) or b"")
        if self._sent < former:
            self._started = False

    async def _start(self) -> None:
        """The modem starts its network by itself. A reset here would make every meter register again."""
        if await self._dialogue.get(Pib.NODE_STATE) != bytes([BASE_NODE_STATE]):
            raise NoAnswer("it is not a base node; it may still be starting, or have service-node firmware")
        version = await self._dialogue.get(Pib.FIRMWARE_VERSION) or b"unknown"
        mac = await self._dialogue.get(Pib.OWN_MAC)
        if mac is not None and not any(mac):
            mac = await self._provision()
        log.info(
            "PRIME modem on %s: firmware %a, address %s",
            self._port,
            version.partition(b"\0")[0].decode("latin-1"),
            mac.hex(":") if mac else "unknown",
        )
        self._started = True

    async def _provision(self) -> bytes:
        if self._mac is None:
            raise NoAnswer("the board has no MAC address yet; give it one with the setting modem.mac")
        if not await self._dialogue.set(Pib.OWN_MAC, self._mac):
            raise NoAnswer("the board refuses its MAC address")
        # The firmware misreads a one-byte PLME set, so the management protocol ends manufacturing mode.
        await self._dialogue.tell(usi.Frame(usi.Protocol.MANAGEMENT_SET, Pib.MANUFACTURING_MODE.to_bytes(2) + b"\0"))
        return self._mac

    async def _read_lists(self) -> bool:
        """Whether both came undamaged. Parts are not numbered, so any damaged frame meanwhile may have been one."""
        dropped, read = self.dropped, partial(self._dialogue.get_list, may_be_empty=not self._connections.by_address)
        registered = await read(Pib.REGISTERED_NODES)
        connected = None
        with contextlib.suppress(MessageError):
            if registered is not None:
                self._topology.load(RegisteredNode.decode_all(registered))
                connected = await read(Pib.CONNECTED_NODES, self._connections.list_requested)
            if connected is not None:
                self._connections.reconcile(ConnectedNode.decode_all(connected), complete=dropped == self.dropped)
                return dropped == self.dropped
        return False

    def _on_frame(self, frame: usi.Frame | None) -> None:
        try:
            if frame is None:
                raise MessageError("the frame is damaged")
            message = messages.decode(frame.payload) if frame.protocol == usi.Protocol.PRIME_API else None
        except MessageError as error:
            log.debug("dropped from the modem: %s", error)
            self.dropped += 1
            self._in_doubt.set()  # it may have been a join or a leave
            return
        if message is not None:
            self._on_message(message)

    def _on_message(self, message: Message) -> None:
        match message:
            case DataIndication():
                self._on_data(message)
            case JoinIndication(serial, address, mac):
                self._connections.join(mac, address, serial)
            case LeaveIndication(address):
                self._connections.leave(address)
            case NetworkEvent(Event.REBOOT):
                if self._started:
                    log.warning("the PRIME modem has rebooted; its meters will join again")
                self._dialogue.abandon()
                self._connections.leave_all()
                self._topology = Topology()
                self._started, self._sent = False, 0
                self._in_doubt.set()
            case NetworkEvent(event, mac):
                self._topology.apply(message)
                if event == Event.UNREGISTER:
                    self._connections.leave_by_mac(mac)
            case _:
                if isinstance(message, DataConfirm) and message.address == self._awaited_address:
                    self._awaited_address = None
                self._dialogue.offer(message)

    def _on_data(self, message: DataIndication) -> None:
        if message.source == self._awaited_address:
            # The node answers already, so its confirm is about to come or was lost. Do not hold the line for that.
            self._awaited_address = None
            self._dialogue.expect_within(CONFIRM_TIMEOUT)
        if node := self._connections.by_address.get(message.source):
            self._listener.received(node, Datagram(message.source_lsap, message.destination_lsap, message.data))
        else:
            self._in_doubt.set()
