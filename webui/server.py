"""The web server's port. The host's services open and close it as they do DCSAP's."""

import asyncio
import contextlib
import ipaddress
import logging
import socket
from collections import Counter, deque
from collections.abc import Collection, Iterable

from aiohttp import web

from dcu.config.web import WebSettings
from dcu.events.reasons import Incident
from dcu.host.reach import Contact
from dcu.host.services import WEB
from dcu.host.system import Refused
from dcu.security.certificates import CertificateError
from dcu.tasks import Tasks
from dcu.tcp import describe
from webui.connection import Connection
from webui.desk import Desk
from webui.parts import Parts

log = logging.getLogger(__name__)

MOST_CONNECTIONS = 64

_TRY_AGAIN = 30.0
_TO_DELIVER, _TO_FOLLOW, _TO_ARRIVE, _LOOK_AGAIN = 5.0, 3.0, 0.5, 0.05


class WebServer:
    def __init__(self, settings: WebSettings, parts: Parts) -> None:
        self.parts = parts
        self.address = settings.listen
        """A port that was chosen freely is kept."""
        self.problem = ""
        """Why it does not listen, though it is switched on."""
        self.is_on = False
        self._settings = settings
        self.desk = Desk(parts, self._note_authorised)
        self._http = web.Server(self._answer)
        self._listeners: list[socket.socket] = []
        self._connections: dict[Connection, asyncio.Task[None]] = {}
        self._contacts: deque[Contact] = deque(maxlen=MOST_CONNECTIONS)
        self._tasks, self._answers = Tasks(), Tasks()

    async def start(self, services: Collection[str]) -> None:
        """A port that is taken, or an address that is not up yet, must not keep the meters from being read."""
        self.is_on = WEB in services
        if self.is_on and not await self._try_to_listen():
            self._tasks.spawn(self._keep_trying())

    async def open(self, services: Collection[str]) -> None:
        if WEB in services and not self.is_on:
            await self._listen()
            self.is_on = True

    async def close_all_but(self, services: Collection[str]) -> None:
        if WEB not in services and self.is_on:
            self.is_on, self.problem = False, ""
            await self._stop_listening()
            for session in self.parts.sessions.all():
                self.parts.sessions.end(session, "the web UI was switched off")

    async def close(self) -> None:
        await self.deliver_replies()
        await self._stop_listening()
        await self._answers.close()

    def contacts(self) -> Iterable[Contact]:
        return self._contacts

    async def deliver_replies(self) -> None:
        """The reply to a form is a redirect, so this waits for the page after it too."""

        def is_under_way() -> bool:
            expected = any(session.news and session.idle < _TO_FOLLOW for session in self.parts.sessions.all())
            return expected or any(one.is_authorised and (one.is_busy or one.unsent) for one in self._connections)

        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_TO_DELIVER):
                while is_under_way():
                    await asyncio.sleep(_LOOK_AGAIN)
        if any(one.is_authorised for one in self._connections):
            await asyncio.sleep(_TO_ARRIVE)

    async def _try_to_listen(self) -> bool:
        try:
            await self._listen()
        except Refused as refusal:
            if str(refusal) != self.problem:
                log.error("%s; trying again every %d s", refusal, _TRY_AGAIN)
            self.problem = str(refusal)
        return bool(self._listeners)

    async def _keep_trying(self) -> None:
        while not self._listeners:
            await asyncio.sleep(_TRY_AGAIN)
            await self._try_to_listen()

    async def _listen(self) -> None:
        """Raises Refused."""
        try:
            if self.parts.certificate:
                self.parts.certificate.context()
        except (OSError, CertificateError) as error:
            raise Refused(f"cannot make a certificate for the web UI: {error}") from None
        try:
            found = await asyncio.get_running_loop().getaddrinfo(*self.address, type=socket.SOCK_STREAM)
            with contextlib.ExitStack() as unless_all:
                places = dict.fromkeys((family, address) for family, *_, address in found)
                self._listeners = [unless_all.enter_context(socket.create_server(at, family=of)) for of, at in places]
                unless_all.pop_all()
        except OSError as error:
            raise Refused(f"cannot listen on {self.address} for the web UI: {describe(error)}") from None
        self.address, self.problem = self.address._replace(port=self._listeners[0].getsockname()[1]), ""
        for listener in self._listeners:
            listener.setblocking(False)
            self._tasks.spawn(self._accept(listener))
        log.info("the web UI is at %s", self._settings.url(self.address))

    async def _stop_listening(self) -> None:
        await self._tasks.close()
        while self._listeners:
            self._listeners.pop().close()

    async def _accept(self, listener: socket.socket) -> None:
        while True:
            try:
                accepted, (peer, *_) = await asyncio.get_running_loop().sock_accept(listener)
            except OSError:  # no file descriptor is free, say
                await asyncio.sleep(1)
                continue
            if not any(ipaddress.ip_address(peer) in network for network in self._settings.allow):
                text = f"refused a web connection from {peer}: it is not in web.allow"
                self.parts.events.incident(Incident.CONNECTION_REFUSED, text, source=(WEB, peer))
                accepted.close()
            elif self._make_room():
                self._admit(accepted, peer)
            else:
                accepted.close()
            await asyncio.sleep(0)

    def _make_room(self) -> bool:
        """Strangers go first, and of them the one who holds the most places. Work for a user is never broken off."""
        if len(self._connections) < MOST_CONNECTIONS:
            return True
        spare = [one for one in self._connections if not (one.is_authorised and one.is_busy)]
        held = Counter(one.peer for one in spare)
        if spare:
            self._connections.pop(min(spare, key=lambda one: (one.is_authorised, -held[one.peer]))).cancel()
        return bool(spare)

    def _admit(self, accepted: socket.socket, peer: str) -> None:
        async def serve() -> None:
            with contextlib.suppress(OSError):
                await connection.serve(self.parts.certificate.context() if self.parts.certificate else None)

        def forget(_: object) -> None:
            self._connections.pop(connection, None)
            connection.hang_up()

        connection = Connection(self._http, accepted, peer)
        self._connections[connection] = task = self._tasks.spawn(serve())
        task.add_done_callback(forget)

    async def _answer(self, http: web.BaseRequest) -> web.StreamResponse:
        """In a task of its own, since a change must not stop half way when its sender hangs up."""

        async def work() -> None:
            answers.append(await self.desk.answer(http))
            connection.answered_at = asyncio.get_running_loop().time()

        connection, answers = _connection_of(http), list[web.StreamResponse]()
        if not http.raw_path.isprintable():  # aiohttp 3.8 lets bytes that are no UTF-8 through
            return connection.handle_error(http, 400)
        connection.answer = self._answers.spawn(work())
        await asyncio.wait([connection.answer])
        answer = answers[0] if answers else connection.handle_error(http, 503)
        if connection.is_worn:
            answer.force_close()
        return answer

    def _note_authorised(self, http: web.BaseRequest) -> None:
        connection = _connection_of(http)
        connection.authorise(http)
        self._contacts.append(Contact(connection.peer, connection.own_address, connection.answered_at))


def _connection_of(http: web.BaseRequest) -> Connection:
    assert isinstance(http.protocol, Connection)
    return http.protocol
