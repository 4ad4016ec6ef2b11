"""The DLMS server: its remote and its local port, and the connections that are open."""

import asyncio
import contextlib
import logging
import socket
from collections import deque
from collections.abc import Iterator, Mapping
from functools import partial

from dcu.config.values import Endpoint
from dcu.dlms_server.concentrator import MAX_CONNECTIONS
from dcu.dlms_server.connection import Connection
from dcu.dlms_server.parts import Parts
from dcu.dlms_server.visit import Seats
from dcu.events.reasons import Incident, Reason
from dcu.host.head_ends import HeadEnds
from dcu.host.listener import Listener
from dcu.host.reach import Contact
from dcu.host.system import Refused
from dcu.objects.session import Peer
from dcu.tasks import Tasks
from dcu.tcp import describe, keep_alive

log = logging.getLogger(__name__)

REMOTE, LOCAL = "dlms", "dlms_local"

_TO_ANSWER, _FOR_THE_REPLY = 60.0, 0.5


class DlmsServer:
    def __init__(self, head_ends: Mapping[str, HeadEnds], parts: Parts) -> None:
        self.head_ends = head_ends
        self.addresses: dict[str, Endpoint] = {}
        self.seats = Seats()
        self._parts = parts
        self._listeners = {
            name: Listener("DLMS", allow, parts.events, partial(self._admit, name)) for name, allow in head_ends.items()
        }
        self._tasks = Tasks()
        self._admitted: dict[asyncio.Task[None], tuple[str, str]] = {}
        """With the port's name and the peer's address."""
        self._running: dict[Connection, str] = {}
        self._ended: deque[Contact] = deque(maxlen=4 * MAX_CONNECTIONS)

    async def start(self) -> None:
        """Raises Refused."""
        for name, allow in self.head_ends.items():
            allow.on_change = self._end_the_unwelcome
            try:
                self.addresses[name] = await self._listeners[name].open(allow.listen)
            except OSError as error:
                raise Refused(f"cannot listen on {allow.listen} for DLMS: {describe(error)}") from None
            log.info("%s listens on %s", name, self.addresses[name])
        if lacking := self._parts.keys.lacking():
            log.warning("only the public DLMS client is served: %s", lacking)

    async def close(self) -> None:
        for listener in self._listeners.values():
            await listener.close()
        await self._tasks.close()

    def peers(self, name: str) -> list[Peer]:
        """Of the connections on a port."""
        return [connection.peer for connection, port in self._running.items() if port == name]

    def contacts(self) -> Iterator[Contact]:
        yield from self._ended
        yield from (connection.contact for connection in self._running if connection.contact)

    async def deliver_replies(self) -> None:
        """Before a restart or a change of address, which one of them may have ordered."""
        if connections := list(self._running):
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_TO_ANSWER):
                    for connection in connections:
                        async with connection.answering:
                            pass
            await asyncio.sleep(_FOR_THE_REPLY)

    def _end_the_unwelcome(self) -> None:
        for task, (name, address) in self._admitted.items():
            if not (allow := self.head_ends[name]).admits(address):
                text = f"closed DLMS {address}: it is no longer in {allow.name}"
                self._parts.events.incident(Incident.CONNECTION_REFUSED, text, source=address)
                task.cancel()

    def _admit(self, name: str, accepted: socket.socket, address: str) -> None:
        if sum(port == name for port, _ in self._admitted.values()) >= MAX_CONNECTIONS:
            accepted.close()
            self._listeners[name].report_refusal(address, f"{MAX_CONNECTIONS} connections are open")
            return

        def forget(task: asyncio.Task[None]) -> None:
            del self._admitted[task]
            accepted.close()  # for a task that was cancelled before it began

        task = self._tasks.spawn(self._serve(name, accepted, address))
        self._admitted[task] = name, address
        task.add_done_callback(forget)

    async def _serve(self, name: str, accepted: socket.socket, address: str) -> None:
        try:
            accepted.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            reader, writer = await asyncio.open_connection(sock=accepted)
        except OSError:
            return
        with contextlib.suppress(OSError):
            keep_alive(writer)
        events, connection = self._parts.events, Connection(reader, writer, address, self._parts, self.seats)
        events.record(Reason.CONNECTION, 1, address.encode(), source=address)
        self._running[connection] = name
        try:
            log.info("the DLMS connection from %s ended: %s", address, await connection.run(local=name == LOCAL))
        finally:
            del self._running[connection]
            self._ended.extend(filter(None, [connection.contact]))
            events.record(Reason.CONNECTION, 0, address.encode(), source=address)
            writer.transport.abort()  # which is an orderly close, unless the peer has left replies unread
