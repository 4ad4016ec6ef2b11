"""The PRIME driver: keeps contact with the base-node modem, and our node tables true to its own."""

import asyncio
import contextlib
import logging
from collections.abc import Awaitable
from functools import partial
from typing import TypeVar

from plc.modem import Admission, Datagram, Listener, Modem, Node, NotSent, Position, Traffic
from plc.prime.board import Board, Settings, bring_up, read_settings
from plc.prime.contact import Contact
from plc.prime.dialogue import Dialogue, NoAnswer
from plc.prime.gate import Anyone
from plc.prime.messages import MacSet, MacSetConfirm, Message, Release
from plc.prime.numbers import MlmeResult, Pib
from plc.prime.options import PrimeOptions
from plc.prime.survey import read_counters
from plc.prime.tables import Tables
from plc.prime.tuner import Tuner
from plc.prime.upgrade import Upgrader
from plc.serial_port import PortError

log = logging.getLogger(__name__)

T = TypeVar("T")

_REOPEN_DELAY = 2.0
_SHORTEST_POLL_INTERVAL, _POLL_INTERVAL = 1.0, 10.0
_LIST_INTERVAL = 600.0
_REPORT_INTERVAL = 600.0
_LIST_PAUSE_PER_NODE = 0.03  # a list takes 4 ms a node on the wire, so noise cannot make us do little else
_DOUBT_PAUSE_PER_NODE = 0.3  # and some node or other is always silent


class PrimeModem(Modem):
    # The modem drops a frame of over 1021 wire bytes without a word, and each payload byte may need an escape.
    max_payload = 500

    def __init__(
        self,
        port: str,
        baud: int,
        mac: bytes | None = None,
        *,
        options: PrimeOptions | None = None,
        admission: Admission | None = None,
    ) -> None:
        """`mac` is given to a board that has no address yet."""
        self._port = port
        self._baud = baud
        self._mac = mac
        self._admission = Anyone() if admission is None else admission
        self._dialogue = Dialogue(self._on_message, self._on_damage)
        self._tuner = Tuner(self._dialogue, options or PrimeOptions(), self._report)
        self._contact: Contact | None = None
        self._up = self._doubted = False
        self.upgrader = Upgrader(self._dialogue)
        self.board: Board | None = None
        """As it was last seen."""
        self.problems: dict[str, str] = {}
        """By subject, where the modem does not run as configured. The listener hears of each when it arises."""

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

    async def settings(self) -> Settings:
        """Read from the modem now. Raises NotSent."""
        return await _answered(read_settings(self._dialogue))

    async def send(self, node: Node, datagram: Datagram) -> bool:
        def leaving() -> None:
            self._require_contact().connections.require(node)
            self._show(node.mac, datagram, uplink=False)

        return await self._require_contact().sender.send(node.address, datagram, leaving)

    async def broadcast(self, datagram: Datagram) -> bool:
        contact, leaving = self._require_contact(), partial(self._show, None, datagram, uplink=False)
        return await contact.sender.broadcast(datagram, contact.topology.switch_count, leaving)

    def position(self, node: Node) -> Position | None:
        return self._contact.topology.position(node.mac) if self._contact else None

    async def measure(self, node: Node) -> None:
        contact = self._require_contact()
        contact.connections.require(node)
        await contact.survey.measure(node.mac)

    def doubt(self, node: Node) -> None:
        """The base node's keep-alive decides whether it is gone. Its lists tell if we have missed the verdict."""
        if self._contact and self._contact.connections.is_current(node):
            self._doubted = True

    async def counters(self) -> dict[str, int]:
        return await _answered(read_counters(self._dialogue))

    def admission_changed(self) -> None:
        if contact := self._contact:
            contact.review()
            if contact.tables:
                contact.tables.admission_changed()

    async def disconnect(self, node: Node) -> None:
        contact = self._require_contact()

        def forget() -> None:
            # A base node confirms no release, and it is not known whether a leave indication follows.
            self._require_contact().connections.require(node)
            contact.connections.leave(node.address)

        await self._dialogue.tell(Release(node.address), forget)
        contact.in_doubt.set()

    async def unregister(self, node: Node) -> None:
        contact = self._require_contact()
        confirm = await self._dialogue.ask(MacSet(Pib.UNREGISTER, node.mac), MacSetConfirm)
        if confirm is None or confirm.result != MlmeResult.DONE:
            raise NotSent("the modem did not unregister the node")
        contact.in_doubt.set()

    def _require_contact(self) -> Contact:
        if self._contact is None:
            raise NotSent("the modem is not connected")
        return self._contact

    async def _use_port(self) -> None:
        try:
            async with self._dialogue.over(self._port, self._baud) as tasks:
                contact = Contact(self._dialogue, self._tuner, self._admission, self._listener, self._on_data)
                self._contact = contact
                tasks.create_task(contact.gate.run(self._dialogue))
                await self._supervise(contact, tasks)
        finally:
            self._contact = None

    async def _supervise(self, contact: Contact, tasks: asyncio.TaskGroup) -> None:
        loop = asyncio.get_running_loop()
        lists_due = lists_allowed = doubt_allowed = report_due = 0.0
        reported, filling = self.dropped, None
        while True:
            if self.dropped > reported and loop.time() >= report_due:
                log.warning("dropped %d damaged frames from the modem; check its cable", self.dropped - reported)
                report_due, reported = loop.time() + _REPORT_INTERVAL, self.dropped
            await contact.poll()
            while not contact.started:
                if filling:
                    filling.cancel()
                filling = tasks.create_task((await self._set_up(contact)).run())
                lists_due, lists_allowed, reported = 0.0, 0.0, self.dropped  # a modem chatters as it boots
            if contact.in_doubt.is_set() or (self._doubted and loop.time() >= doubt_allowed):
                contact.in_doubt.clear()
                lists_due = min(lists_due, lists_allowed)
            if loop.time() >= lists_due:
                self._doubted = False
                lists_are_whole = await contact.read_lists()
                await contact.survey.read_links(max_age=_LIST_INTERVAL / 2)
                nodes = len(contact.connections.by_address)
                lists_allowed = loop.time() + _LIST_PAUSE_PER_NODE * nodes
                doubt_allowed = loop.time() + _DOUBT_PAUSE_PER_NODE * nodes
                lists_due = loop.time() + _LIST_INTERVAL if lists_are_whole else lists_allowed
                if lists_are_whole and not self._up:
                    self._up = True
                    self._listener.modem_up()
            await asyncio.sleep(_SHORTEST_POLL_INTERVAL)
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(min(_POLL_INTERVAL, lists_due - loop.time())):
                    await contact.in_doubt.wait()

    async def _set_up(self, contact: Contact) -> Tables:
        self.upgrader.may_have_rebooted()
        self.board = await bring_up(self._dialogue, self._mac)
        address = self.board.mac.hex(":") if self.board.mac else "unknown"
        log.info("PRIME modem on %s: firmware %a, address %s", self._port, self.board.version, address)
        contact.started = True
        await self._tuner.apply(self.board, contact.forget_nodes)
        if not contact.started:
            self._tuner.forget()  # what was set before it rebooted is gone
        contact.review()
        contact.tables = Tables(
            self._dialogue, self._admission, self._listener, self._report, with_keys=self._tuner.secured
        )
        return contact.tables

    def _report(self, subject: str, problem: str | None) -> None:
        if problem is None:
            self.problems.pop(subject, None)
        elif problem != self.problems.get(subject):
            self.problems[subject] = problem
            log.warning("%s", problem)
            self._listener.setting_refused(problem)

    def _show(self, mac: bytes | None, datagram: Datagram, *, uplink: bool) -> None:
        if self.tap:
            self.tap(Traffic(mac, uplink, datagram))

    def _on_data(self, node: Node, datagram: Datagram) -> None:
        self._show(node.mac, datagram, uplink=True)
        self._listener.received(node, datagram)

    def _on_message(self, message: Message) -> None:
        if self._contact:
            self._contact.on_message(message)
        self.upgrader.on_message(message)

    def _on_damage(self) -> None:
        self.dropped += 1
        if self._contact:
            self._contact.in_doubt.set()  # it may have been a join or a leave


async def _answered(reading: Awaitable[T]) -> T:
    try:
        return await reading
    except NoAnswer as error:
        raise NotSent("the modem does not answer") from error
