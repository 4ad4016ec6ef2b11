"""A TCP port that only the allowed head-ends get through."""

import asyncio
import socket
from collections.abc import Callable

from dcu.config.values import Endpoint
from dcu.events.log import EventLog
from dcu.events.reasons import Incident
from dcu.host.head_ends import HeadEnds
from dcu.tasks import Tasks

_PAUSE_AFTER_ERROR = 0.5


class Listener:
    def __init__(
        self, protocol: str, allow: HeadEnds, events: EventLog, take: Callable[[socket.socket, str], None]
    ) -> None:
        """`take` gets each connection that is allowed, with its peer's address."""
        self._protocol = protocol
        self._allow = allow
        self._events = events
        self._take = take
        self._tasks = Tasks()
        self._sockets: list[socket.socket] = []

    async def open(self, endpoint: Endpoint) -> Endpoint:
        """Where it listens. Raises OSError."""
        found = await asyncio.get_running_loop().getaddrinfo(*endpoint, type=socket.SOCK_STREAM)
        for family, address in dict.fromkeys((each[0], each[4]) for each in found):
            self._sockets.append(listener := socket.create_server(address, family=family, backlog=512))
            listener.setblocking(False)
            self._tasks.spawn(self._accept(listener))
        return Endpoint(*self._sockets[0].getsockname()[:2])

    async def close(self) -> None:
        await self._tasks.close()
        for listener in self._sockets:
            listener.close()

    def report_refusal(self, address: str, reason: str) -> None:
        text = f"refused a {self._protocol} connection from {address}: {reason}"
        self._events.incident(Incident.CONNECTION_REFUSED, text, source=address)

    async def _accept(self, listener: socket.socket) -> None:
        while True:
            try:
                connection, (address, *_) = await asyncio.get_running_loop().sock_accept(listener)
            except OSError:  # such as no file descriptors for a moment
                await asyncio.sleep(_PAUSE_AFTER_ERROR)
                continue
            if self._allow.admits(address):
                self._take(connection, address)
            else:
                connection.close()
                self.report_refusal(address, f"it is not in {self._allow.name}")
            await asyncio.sleep(0)
