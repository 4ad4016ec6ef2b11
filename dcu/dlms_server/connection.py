"""One TCP connection, and the associations on it."""

import asyncio
import logging
import math
from functools import partial

from dcu.dlms import errors
from dcu.dlms.acse import AssociationResponse, Diagnostic, ReleaseResponse, Verdict
from dcu.dlms.cursor import DecodeError
from dcu.dlms.wrapper import Unwrapper, Wrapped
from dcu.dlms_server.addresses import ALL_STATIONS, CONCENTRATOR
from dcu.dlms_server.clients import MAX_PDU, Client
from dcu.dlms_server.parts import Parts
from dcu.dlms_server.pre_established import AllStations
from dcu.dlms_server.visit import MAX_SEATS, OPEN, RELEASE, Seats, Visit
from dcu.host.reach import Contact
from dcu.objects.session import Peer
from dcu.store.database import StoreError
from dcu.tasks import Tasks

log = logging.getLogger(__name__)

MAX_UNPROVEN = 4
"""Public and pre-established associations on one connection. The one that has been idle longest makes room."""

_CLIENTS = {client.value: client for client in Client}
_LOOK_AGAIN = 5.0
_REJECTED = AssociationResponse(Verdict.REJECTED_PERMANENT, Diagnostic.NO_REASON_GIVEN).encode()


class Connection:
    """APDUs are opened in the order of their arrival, as their counters demand. Meters answer side by side."""

    def __init__(
        self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, address: str, parts: Parts, seats: Seats
    ) -> None:
        self._reader = reader
        self._writer = writer
        self._parts = parts
        self._seats = seats
        self._own_address, self._port = writer.get_extra_info("sockname")[:2]
        self._visits: dict[tuple[int, int], Visit] = {}
        self._all_stations = AllStations(parts, Client.PRE_ESTABLISHED.at(address, local=False))
        self._tasks = Tasks()
        self._loop = asyncio.get_running_loop()
        self._last_traffic = self._loop.time()
        self._challenged_at = -math.inf
        self.address = address
        self.is_local = False
        self.answering = asyncio.Lock()
        self.contact: Contact | None = None
        """A proof shows that the challenge has arrived."""

    @property
    def peer(self) -> Peer:
        """The client with most rights that has proven itself."""
        proven = [visit.client for visit in self._visits.values() if visit.is_authenticated and not visit.has_ended]
        return min(proven, default=Client.PUBLIC).at(self.address, local=self.is_local)

    async def run(self, *, local: bool) -> str:
        """Serves the connection, and says how it ended."""
        self.is_local = local
        try:
            return await self._serve()
        except (DecodeError, StoreError) as error:
            return str(error)
        except TimeoutError:
            return "it stopped taking its replies"
        except OSError:
            return "it was broken off"
        finally:
            for visit in self._visits.values():
                visit.end()
            await self._tasks.close()

    async def _serve(self) -> str:
        unwrapper = Unwrapper()
        while (left := self._time_left()) > 0:
            try:
                async with asyncio.timeout(min(left, _LOOK_AGAIN)) as timeout:
                    received = await self._reader.read(MAX_PDU)
            except TimeoutError:
                if timeout.expired():
                    continue
                raise
            if not received:
                return "it closed the connection"
            for wrapped in unwrapper.feed(received):
                async with self.answering:
                    await self._take(wrapped)
                self._last_traffic = self._loop.time()
                async with asyncio.timeout(self._parts.idle_timeout.value):
                    await self._writer.drain()
                await asyncio.sleep(0)
        return "it was idle"

    def _time_left(self) -> float:
        """Until an association or the connection has been idle for too long. It ends the associations that have."""
        oldest = self._loop.time() - self._parts.idle_timeout.value
        for key, visit in list(self._visits.items()):
            if visit.has_ended or visit.is_stale or visit.idle_since <= oldest:
                self._visits.pop(key).oust()
        return min([visit.idle_since for visit in self._visits.values()], default=self._last_traffic) - oldest

    def _send(self, request: Wrapped, raw: bytes) -> None:
        self._last_traffic = self._loop.time()
        if not self._writer.is_closing():
            self._writer.write(Wrapped(request.destination, request.source, raw).encode())

    async def _take(self, wrapped: Wrapped) -> None:
        source, destination, raw = wrapped
        self._time_left()
        if (source, destination, self.is_local) == (Client.PRE_ESTABLISHED, ALL_STATIONS, False):
            if reply := await self._all_stations.take(raw):
                self._send(wrapped, reply)
            return
        visit = self._visits.get((source, destination)) or self._new_visit(wrapped._replace(apdu=raw[:1]))
        if isinstance(visit, bytes):
            self._send(wrapped, visit)
            return
        self._visits[source, destination], was_authenticated = visit, visit.is_authenticated
        if raw[:1] == OPEN:
            self._challenged_at = self._loop.time()
        await visit.take(raw)
        if visit.is_authenticated and not was_authenticated:
            self.contact = Contact(self.address, self._own_address, self._challenged_at)

    def _new_visit(self, head: Wrapped) -> Visit | bytes:
        """Or else the reply."""
        parts, client, opens = self._parts, _CLIENTS.get(head.source), head.apdu == OPEN
        not_now, meter = errors.NOT_ALLOWED_NOW.encode(), parts.addresses.meter(head.destination)
        if not opens and (client is not Client.PRE_ESTABLISHED or self.is_local):
            return ReleaseResponse().encode() if head.apdu == RELEASE else not_now
        refusal = _REJECTED if opens else not_now
        if client is None or (opens and client is Client.PRE_ESTABLISHED):
            return refusal
        peer = client.at(self.address, local=self.is_local)
        if self.is_local:
            parts.sentry.came_locally(peer)
        if not (meter or head.destination == CONCENTRATOR):
            return refusal
        if client is not Client.PUBLIC and (lacking := parts.keys.lacking(client.role)):
            parts.sentry.refused(peer, lacking)
            return refusal
        send = partial(self._send, head)
        visit = Visit(parts, self._seats, self._tasks, client, peer, head.destination, meter, self._port, send)
        if visit.needs_proof and (objection := self._seats.objection(visit)):
            log.debug("refused %s: %s", peer, objection)
            return not_now
        self._make_room(visit)
        return visit

    def _make_room(self, newcomer: Visit) -> None:
        alike = [v for v in self._visits.values() if not v.is_authenticated and v.needs_proof == newcomer.needs_proof]
        if len(alike) >= (MAX_SEATS if newcomer.needs_proof else MAX_UNPROVEN):
            min(alike, key=lambda visit: visit.idle_since).end()
