"""What is known of the network while the port is open, kept up from the modem's indications and its lists."""

import asyncio
import contextlib
import logging
from collections.abc import Callable

from plc.modem import Admission, Datagram, Listener, Node
from plc.prime.dialogue import Dialogue
from plc.prime.gate import NO_KEY, Gate
from plc.prime.messages import (
    DataConfirm,
    DataIndication,
    JoinIndication,
    LeaveIndication,
    Message,
    MessageError,
    NetworkEvent,
    PhaseResponse,
)
from plc.prime.nodes import Connections
from plc.prime.numbers import Event, MacCounter, Pib
from plc.prime.records import ConnectedNode, RegisteredNode
from plc.prime.sender import Sender
from plc.prime.survey import Survey
from plc.prime.tables import Tables
from plc.prime.topology import Topology
from plc.prime.tuner import Tuner

log = logging.getLogger(__name__)


class Contact:
    def __init__(
        self,
        dialogue: Dialogue,
        tuner: Tuner,
        admission: Admission,
        listener: Listener,
        on_data: Callable[[Node, Datagram], None],
    ) -> None:
        self._dialogue = dialogue
        self._tuner = tuner
        self._admission = admission
        self._listener = listener
        self._on_data = on_data
        self._control_sent = 0
        self.started = False
        """The modem has not rebooted since it was last brought up."""
        self.in_doubt = asyncio.Event()
        """Something may have been missed, so the lists should be read soon."""
        self.gate = Gate(admission, tuner, listener)
        self.connections = Connections(listener, self.gate.lets_in)
        self.topology = Topology()
        self.survey = Survey(dialogue, self.topology)
        self.sender = Sender(dialogue, self.in_doubt.set)
        self.tables: Tables | None = None
        tuner.forget()

    def review(self) -> None:
        self.connections.review()
        self.gate.check(self.topology.registered)

    def forget_nodes(self) -> None:
        self.connections.leave_all()
        self.topology.clear()

    async def poll(self) -> None:
        # If the word of a reboot was lost, our addresses lead to the wrong nodes. A counter that fell gives it away.
        former, self._control_sent = self._control_sent, await self._dialogue.get_number(MacCounter.CONTROL_SENT) or 0
        if self._control_sent < former:
            self.started = False
            self._tuner.forget()
            self.connections.review()

    async def read_lists(self) -> bool:
        """Whether both came undamaged. Parts are not numbered, so any damaged frame meanwhile may have been one."""
        dialogue, damaged, may_be_empty = self._dialogue, self._dialogue.damaged, not self.connections.by_address
        with contextlib.suppress(MessageError):
            records = await dialogue.get_list(
                Pib.REGISTERED_NODES, self.topology.list_requested, may_be_empty=may_be_empty
            )
            if records is None:
                return False
            self.topology.load(RegisteredNode.decode_all(records), complete=damaged == dialogue.damaged)
            self.gate.check(self.topology.registered)
            records = await dialogue.get_list(
                Pib.CONNECTED_NODES, self.connections.list_requested, may_be_empty=may_be_empty
            )
            if records is not None:
                self.connections.reconcile(ConnectedNode.decode_all(records), complete=damaged == dialogue.damaged)
                return damaged == dialogue.damaged
        return False

    def on_message(self, message: Message) -> None:
        match message:
            case DataIndication():
                self._on_indication(message)
            case DataConfirm():
                self.sender.confirmed(message.address)
            case JoinIndication(serial, address, mac):
                self.connections.join(mac, address, serial)
            case LeaveIndication(address):
                self.connections.leave(address)
            case PhaseResponse():
                self.survey.on_phase(message)
            case NetworkEvent(Event.REBOOT):
                self._on_reboot()
            case NetworkEvent(Event.NO_KEY | Event.NOT_WHITELISTED):
                self._on_turned_away(message)
            case NetworkEvent(event, mac):
                self.topology.apply(message)
                if event == Event.REGISTER:
                    self.gate.check([mac])
                elif event == Event.UNREGISTER:
                    self.connections.leave_by_mac(mac)

    def _on_indication(self, message: DataIndication) -> None:
        self.sender.heard_from(message.source)
        node = self.connections.by_address.get(message.source)
        if node is None:
            self.in_doubt.set()
        elif self.connections.is_current(node):
            self._on_data(node, Datagram(message.source_lsap, message.destination_lsap, message.data))

    def _on_reboot(self) -> None:
        if self.started:
            log.warning("the PRIME modem has rebooted; its meters will join again")
        self._dialogue.abandon()
        self._tuner.forget()
        self.forget_nodes()
        self.started, self._control_sent = False, 0
        self.in_doubt.set()

    def _on_turned_away(self, event: NetworkEvent) -> None:
        """A node that should have got in is not reported: the modem is given what it lacks, for the next try."""
        for_key = event.event == Event.NO_KEY
        if reason := self.gate.objection(event.mac):
            self._listener.node_refused(event.mac, reason)
        elif for_key and self._admission.key(event.mac) is None:
            self._listener.node_refused(event.mac, NO_KEY)
        elif self.tables and for_key:
            self.tables.lacks_key(event.mac)
        elif self.tables:
            self.tables.lacks_entry(event.mac)
