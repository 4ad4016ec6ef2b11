"""One connection to the web server, and how long and how much it may take."""

import asyncio
import contextlib
import logging
import socket
import ssl
from http import HTTPStatus

from aiohttp import web

from webui.responses import response

PATIENCE = 30.0
"""For a handshake, for a request's head, and for an answer to move on."""
MOST_AHEAD = 32 * 1024
"""Bytes that are parsed on a connection besides those of authorised requests that have had their turn."""

_TLS_HANDSHAKE = b"\x16"
_USE_TLS = (
    b"HTTP/1.1 400 Bad Request\r\nContent-Type: text/plain\r\nConnection: close\r\n\r\n"
    b"This port speaks HTTPS only. Begin the address with https://\n"
)

# The library would log a malformed request word for word, with any password in it.
_unheard = logging.Logger(__name__, logging.CRITICAL + 1)


class Connection(web.RequestHandler):
    def __init__(self, server: web.Server, accepted: socket.socket, peer: str) -> None:
        loop = asyncio.get_running_loop()
        super().__init__(server, loop=loop, logger=_unheard, access_log=_unheard, auto_decompress=False)
        self.peer = peer
        self.own_address = accepted.getsockname()[0]
        self.answer: asyncio.Task[None] | None = None
        """The work on its latest request."""
        self.answered_at = loop.time()
        """When we last sent what the peer must have before it asks: an answer, or TCP's handshake."""
        self._accepted = accepted
        self._is_handed_over = False
        self._request: web.BaseRequest | None = None
        """The latest that was authorised."""
        self._ahead = 0
        self._held = b""
        self._lost = asyncio.Event()

    @property
    def is_authorised(self) -> bool:
        return self._request is not None

    @property
    def is_busy(self) -> bool:
        return self.answer is not None and not self.answer.done()

    @property
    def is_worn(self) -> bool:
        """Whether to close it after this answer, well before its requests would go unread."""
        return self._ahead > MOST_AHEAD // 2

    @property
    def unsent(self) -> int:
        return self.transport.get_write_buffer_size() if self.transport and not self.transport.is_closing() else 0

    async def serve(self, context: ssl.SSLContext | None) -> None:
        """Until it is over, and its last request too. Raises OSError."""
        loop, accepted = asyncio.get_running_loop(), self._accepted
        async with asyncio.timeout(PATIENCE):
            if context and await _first_byte(accepted) != _TLS_HANDSHAKE:
                accepted.recv(16384)  # unread, it would turn the close into a reset
                accepted.send(_USE_TLS)
                return
            self._is_handed_over = True
            transport, _ = await loop.connect_accepted_socket(lambda: self, accepted, ssl=context)
        try:
            await self._until_lost_or_stalled()
        finally:
            transport.abort()
        if self.answer:
            await asyncio.wait([self.answer])

    def hang_up(self) -> None:
        """A socket that the event loop has taken over is the loop's to close."""
        with contextlib.suppress(OSError):
            self._accepted.shutdown(socket.SHUT_RDWR) if self._is_handed_over else self._accepted.close()

    async def _until_lost_or_stalled(self) -> None:
        while True:
            before = self.answered_at, self.unsent
            try:
                async with asyncio.timeout(PATIENCE):
                    await self._lost.wait()
                return
            except TimeoutError:
                if not self.is_busy and before == (self.answered_at, self.unsent):
                    return

    def data_received(self, data: bytes) -> None:
        """Old versions of the library would queue heads and requests without end. It does throttle a body."""
        self._held += data
        while True:
            is_body = self._request is not None and not self._request.content.is_eof()
            room = MOST_AHEAD if is_body else MOST_AHEAD - self._ahead
            piece, self._held = self._held[:room], self._held[room:]
            self._ahead += 0 if is_body else len(piece)
            super().data_received(piece)
            if not (piece and self._held):
                break
        if self._held and self.transport:
            self.transport.pause_reading()

    def authorise(self, request: web.BaseRequest) -> None:
        """Its head makes room for another, and its body may come."""
        if request is not self._request:
            lines = [len(request.method + request.raw_path) + len("  HTTP/1.1"), 0]
            lines += (len(name + b": " + value) for name, value in request.raw_headers)
            self._request, self._ahead = request, max(self._ahead - sum(lines) - 2 * len(lines), 0)
            if self._held and self.transport:
                self.transport.resume_reading()
                self.data_received(b"")

    def connection_lost(self, exc: BaseException | None) -> None:
        self._lost.set()
        super().connection_lost(exc)

    def handle_error(
        self, request: web.BaseRequest, status: int = 500, exc: BaseException | None = None, message: str | None = None
    ) -> web.StreamResponse:
        """Without the echo of the request that the library would give."""
        answer = response(status, f"{HTTPStatus(status).phrase}\n".encode(), "text/plain")
        answer.force_close()
        return answer


async def _first_byte(accepted: socket.socket) -> bytes:
    loop, readable, descriptor = asyncio.get_running_loop(), asyncio.Event(), accepted.fileno()
    loop.add_reader(descriptor, readable.set)
    try:
        await readable.wait()
    finally:
        loop.remove_reader(descriptor)
    return accepted.recv(1, socket.MSG_PEEK)
