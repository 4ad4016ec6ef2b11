"""The DCSAP server: its two ports, and the sessions that are open."""

import asyncio
import contextlib
import logging

from dcu.config.settings import DcsapSettings
from dcu.config.values import Endpoint
from dcu.dcsap.entrance import Caller, Entrance, Refused
from dcu.dcsap.session import Room, Services, Session
from dcu.events.reasons import Incident, Reason
from dcu.network import describe, keep_alive
from dcu.objects.numbers import Origin
from dcu.security.tls import TrustKeeper
from dcu.tasks import Tasks

log = logging.getLogger(__name__)

MAX_SESSIONS = 32
"""On each port."""
MAX_READ_ONLY = 16
PLACES = 8192

_LOOK_AT_FILES = 30.0


class CannotListen(Exception):
    pass


class Server:
    def __init__(self, settings: DcsapSettings, services: Services, keeper: TrustKeeper | None) -> None:
        self._settings = settings
        self._services = services
        self._keeper = keeper
        self._rooms = Room(PLACES), Room(PLACES // 2)
        """For those who may change things, and for the others."""
        self._tasks = Tasks()
        self._entrances: list[Entrance] = []
        self._sessions: dict[asyncio.Task[None], Caller] = {}

    async def start(self) -> tuple[Endpoint, Endpoint | None]:
        """Where it listens, plain and with TLS. Raises CannotListen."""
        plain, tls, events = self._settings, self._settings.tls, self._services.events
        address = await self._open(Entrance(plain.allow, None, events, self._admit), plain.listen)
        if not (tls and self._keeper):
            return address, None
        self._tasks.spawn(self._follow_files(self._keeper))
        return address, await self._open(Entrance(tls.allow, self._keeper, events, self._admit), tls.listen)

    async def close(self) -> None:
        for entrance in self._entrances:
            await entrance.close()
        await self._tasks.close()

    async def _open(self, entrance: Entrance, endpoint: Endpoint) -> Endpoint:
        self._entrances.append(entrance)
        try:
            return await entrance.open(endpoint)
        except OSError as error:
            raise CannotListen(f"cannot listen on {endpoint} for DCSAP: {describe(error)}") from None

    async def _follow_files(self, keeper: TrustKeeper) -> None:
        """Revoking a certificate or dropping its CA also ends the sessions that are open."""
        while True:
            keeper.refresh()
            for task, (_, _, peer, chain, trust) in self._sessions.items():
                if trust and keeper.trust is not trust and (objection := keeper.trust.objection(chain)):
                    text = f"closed {peer}: its certificate {objection}"
                    self._services.events.incident(Incident.CERTIFICATE, text, source=peer)
                    task.cancel()
            await asyncio.sleep(_LOOK_AT_FILES)

    def _admit(self, caller: Caller) -> None:
        others = [other.peer for other in self._sessions.values() if (other.trust is None) == (caller.trust is None)]
        if len(others) >= MAX_SESSIONS:
            raise Refused(f"{MAX_SESSIONS} sessions are open")
        if not caller.peer.may_change and sum(not peer.may_change for peer in others) >= MAX_READ_ONLY:
            raise Refused(f"{MAX_READ_ONLY} read-only sessions are open")
        task = self._tasks.spawn(self._serve(caller))
        self._sessions[task] = caller
        task.add_done_callback(lambda _: self._sessions.pop(task).writer.transport.abort())

    async def _serve(self, caller: Caller) -> None:
        reader, writer, peer, *_ = caller
        if writer.is_closing():
            return
        with contextlib.suppress(OSError):
            keep_alive(writer)
        statistics, events = self._services.statistics, self._services.events
        session = Session(reader, writer, peer, self._services, self._rooms[not peer.may_change])
        statistics.sessions += 1
        statistics.open_sessions += 1
        events.record(Reason.CONNECTION, 1, peer.address.encode(), source=peer.address)
        try:
            ending = await session.run()
        finally:
            statistics.open_sessions -= 1
            events.record(Reason.CONNECTION, 0, peer.address.encode(), source=peer.address)
        level = logging.WARNING if session.malformed else logging.DEBUG if peer.origin is Origin.LOCAL else logging.INFO
        log.log(level, "session of %s ended: %s; malformed messages: %d", peer, ending, session.malformed)
        await session.linger()
