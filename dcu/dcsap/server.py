"""The DCSAP listener."""

import asyncio
import contextlib
import ipaddress
import logging
import math

from dcu.config.settings import DcsapSettings
from dcu.config.values import Endpoint
from dcu.dcsap.session import Room, Session
from dcu.network import keep_alive
from dcu.objects.devices import Devices
from dcu.objects.numbers import Origin
from dcu.tasks import Tasks

log = logging.getLogger(__name__)

MAX_SESSIONS = 32
PLACES = 8192

_REFUSAL_LOG_INTERVAL = 60.0


class Server:
    def __init__(self, settings: DcsapSettings, devices: Devices) -> None:
        self._settings = settings
        self._devices = devices
        self._room = Room(PLACES)
        self._sessions = Tasks()
        self._listener: asyncio.Server | None = None
        self._last_refusal = -math.inf

    async def start(self) -> Endpoint:
        """Where it listens. Raises OSError."""
        self._listener = await asyncio.start_server(self._on_connection, *self._settings.listen)
        return Endpoint(*self._listener.sockets[0].getsockname()[:2])

    async def close(self) -> None:
        if self._listener:
            self._listener.close()
        await self._sessions.close()

    def _on_connection(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        peer = writer.get_extra_info("peername")
        address = ipaddress.ip_address(peer[0]) if peer else None
        if address is None:
            writer.transport.abort()
        elif not any(address in network for network in self._settings.allow):
            self._refuse(writer, f"{address} is not in dcsap.allow")
        elif len(self._sessions) >= MAX_SESSIONS:
            self._refuse(writer, f"{address} came while {MAX_SESSIONS} sessions are open")
        else:
            origin = Origin.LOCAL if address.is_loopback else Origin.REMOTE_PLAIN
            task = self._sessions.spawn(self._serve(reader, writer, origin, Endpoint(*peer[:2])))
            task.add_done_callback(lambda _: writer.transport.abort())

    def _refuse(self, writer: asyncio.StreamWriter, reason: str) -> None:
        writer.transport.abort()
        now = asyncio.get_running_loop().time()
        if now - self._last_refusal >= _REFUSAL_LOG_INTERVAL:
            self._last_refusal = now
            log.warning("refused a DCSAP connection: %s", reason)

    async def _serve(
        self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, origin: Origin, peer: Endpoint
    ) -> None:
        with contextlib.suppress(OSError):
            keep_alive(writer)
        statistics = self._devices.statistics
        session = Session(reader, writer, origin, self._devices, self._room)
        statistics.sessions += 1
        statistics.open_sessions += 1
        try:
            ending = await session.run()
        finally:
            statistics.open_sessions -= 1
        level = logging.WARNING if session.malformed else logging.DEBUG if origin is Origin.LOCAL else logging.INFO
        log.log(level, "DCSAP session with %s ended: %s; malformed messages: %d", peer, ending, session.malformed)
        await session.linger()
