"""The DCSAP server: its two ports, and the sessions that are open."""

import asyncio
import contextlib
import logging
from collections import deque
from collections.abc import Collection, Iterator, Mapping

from dcu.config.settings import DcsapSettings
from dcu.config.values import Endpoint
from dcu.dcsap.batch import Batch
from dcu.dcsap.entrance import Caller, Entrance, Refused
from dcu.dcsap.session import Room, Services, Session
from dcu.events.reasons import Incident, Reason
from dcu.host import system
from dcu.host.head_ends import HeadEnds
from dcu.host.reach import Contact
from dcu.host.services import DCSAP, DCSAP_TLS
from dcu.objects.numbers import Origin
from dcu.objects.session import Peer
from dcu.security.tls import TrustKeeper
from dcu.tasks import Tasks
from dcu.tcp import describe, keep_alive

log = logging.getLogger(__name__)

MAX_SESSIONS = 32
"""On each port."""
MAX_READ_ONLY = 16
PLACES = 8192

_LOOK_AT_FILES = 30.0
_FOR_THE_REPLY = 0.5


def _port_of(caller: Caller) -> str:
    return DCSAP_TLS if caller.trust else DCSAP


class Server:
    def __init__(self, settings: DcsapSettings, services: Services, keeper: TrustKeeper | None) -> None:
        self._services = services
        self._keeper = keeper
        self._batch = Batch(services.devices)
        self._rooms = Room(PLACES), Room(PLACES // 2)
        """For those who may change things, and for the others."""
        self._tasks = Tasks()
        self._endpoints = {DCSAP: settings.listen} | ({DCSAP_TLS: settings.tls.listen} if settings.tls else {})
        self._head_ends: Mapping[str, HeadEnds] = {}
        self._entrances: dict[str, Entrance] = {}
        self._sessions: dict[asyncio.Task[None], Caller] = {}
        self._running: dict[Session, tuple[str, str]] = {}
        """With the addresses of both ends."""
        self._ended: deque[Contact] = deque(maxlen=4 * MAX_SESSIONS)

    async def start(self, services: Collection[str]) -> tuple[Endpoint, Endpoint | None]:
        """Where it listens, or would if that were on, plain and with TLS. Raises system.Refused."""
        if self._keeper:
            self._keeper.on_change = self._end_the_unwelcome
            self._tasks.spawn(self._follow_files(self._keeper))
        await self.open(services)
        return self._endpoints[DCSAP], self._endpoints.get(DCSAP_TLS)

    async def close(self) -> None:
        await self.close_all_but(())
        await self._tasks.close()

    async def open(self, services: Collection[str]) -> None:
        for name in self._endpoints:
            if name in services and name not in self._entrances:
                await self._open(name)

    async def close_all_but(self, services: Collection[str]) -> None:
        for name in self._endpoints:
            if name not in services and name in self._entrances:
                await self._entrances[name].close()
                self._entrances.pop(name, None)
                for task, caller in self._sessions.items():
                    if _port_of(caller) == name:
                        task.cancel()

    def admit_only(self, head_ends: Mapping[str, HeadEnds]) -> None:
        self._head_ends = head_ends
        for port in head_ends.values():
            port.on_change = self._end_the_unwelcome

    def address(self, name: str) -> Endpoint:
        """Where a port listens, or would if it were on."""
        return self._endpoints[name]

    def peers(self, name: str) -> list[Peer]:
        """Of the sessions on a port."""
        return [caller.peer for caller in self._sessions.values() if _port_of(caller) == name]

    def contacts(self) -> Iterator[Contact]:
        yield from self._ended
        yield from (Contact(*ends, session.reached_at()) for session, ends in self._running.items())

    async def deliver_replies(self) -> None:
        await asyncio.gather(*(session.deliver_replies() for session in self._running))
        await asyncio.sleep(_FOR_THE_REPLY)  # a close may reset the connection, and with it a reply not yet read

    async def _open(self, name: str) -> None:
        allow, keeper = self._head_ends[name], self._keeper if name == DCSAP_TLS else None
        entrance, endpoint = Entrance(allow, keeper, self._services.events, self._admit), self._endpoints[name]
        try:
            bound = await entrance.open(endpoint)
        except OSError as error:
            await entrance.close()
            raise system.Refused(f"cannot listen on {endpoint} for DCSAP: {describe(error)}") from None
        self._entrances[name] = entrance
        self._endpoints[name] = endpoint._replace(port=bound.port)  # a port that was chosen freely is kept

    async def _follow_files(self, keeper: TrustKeeper) -> None:
        while True:
            keeper.refresh()
            self._end_the_unwelcome()
            await asyncio.sleep(_LOOK_AT_FILES)

    def _end_the_unwelcome(self) -> None:
        """Dropping an address or a CA, or revoking a certificate, also ends the sessions that are open."""
        trust, events = self._keeper.trust if self._keeper else None, self._services.events
        for task, caller in self._sessions.items():
            allow, peer = self._head_ends[_port_of(caller)], caller.peer
            if not allow.admits(peer.address):
                text = f"closed {peer}: it is no longer in {allow.name}"
                events.incident(Incident.CONNECTION_REFUSED, text, source=peer.address)
                task.cancel()
            elif trust and caller.trust not in (None, trust) and (objection := trust.objection(caller.chain)):
                events.incident(Incident.CERTIFICATE, f"closed {peer}: its certificate {objection}", source=peer)
                task.cancel()

    def _admit(self, caller: Caller) -> None:
        others = self.peers(_port_of(caller))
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
        session = Session(reader, writer, peer, self._services, self._rooms[not peer.may_change], self._batch)
        statistics.sessions += 1
        statistics.open_sessions += 1
        events.record(Reason.CONNECTION, 1, peer.address.encode(), source=peer.address)
        self._running[session] = peer.address, writer.get_extra_info("sockname")[0]
        try:
            ending = await session.run()
        finally:
            self._ended.append(Contact(*self._running.pop(session), session.reached_at()))
            statistics.open_sessions -= 1
            events.record(Reason.CONNECTION, 0, peer.address.encode(), source=peer.address)
        level = logging.WARNING if session.malformed else logging.DEBUG if peer.origin is Origin.LOCAL else logging.INFO
        log.log(level, "session of %s ended: %s; malformed messages: %d", peer, ending, session.malformed)
        await session.linger()
