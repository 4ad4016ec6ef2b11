"""The head-end's end of a DCSAP connection: messages out, and replies matched to them in any order."""

import asyncio
import itertools

from dcu.dcsap.framing import MAX_REPLY, MAX_REQUEST, NOTIFICATION_ID, Header, Splitter, Status
from dcu.tcp import describe

_PING_INTERVAL = 240.0
_MEANINGS = {
    Status.EUNKNOWN: "the concentrator knows no such device",
    Status.EWRONGSIZE: "the request is too large",
    Status.EPARTIAL: "the request did not arrive whole",
    Status.EINVALID: "the concentrator cannot read the request",
    Status.ETIMEOUT: "the meter did not answer in time",
    Status.EINACCESSIBLE: "the meter cannot be asked: it is not admitted, or lacks a link or such a client",
    Status.EASKLATER: "the concentrator cannot answer now; ask again later",
    Status.EHANDSHAKE: "the meter refuses the association; dcu events says why",
}


class DcuError(Exception):
    """The base of everything that the client raises about the concentrator or a meter."""


class ConnectionFailed(DcuError):
    """There is no working connection. A command that was under way may or may not have been carried out."""


class DcsapError(DcuError):
    """The concentrator answered with a DCSAP error. `status` is its negative number."""

    def __init__(self, status: int, message: str | None = None) -> None:
        known = next((item for item in Status if item == status), None)
        super().__init__(message or (f"{_MEANINGS[known]} ({known.name})" if known else f"DCSAP error {status}"))
        self.status = known or status


class Connection:
    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._writer = writer
        self._ids = itertools.count(NOTIFICATION_ID + 1)
        self._awaited: dict[tuple[int, int], asyncio.Future[bytes | DcuError]] = {}
        self._failure: str | None = None
        self._news = asyncio.Event()
        self._tasks = [asyncio.create_task(self._read(reader)), asyncio.create_task(self._keep_alive())]

    async def exchange(self, device_id: int, payload: bytes) -> bytes:
        if len(payload) > MAX_REQUEST:
            raise ValueError(f"a request has at most {MAX_REQUEST} bytes, and this one has {len(payload)}")
        if self._failure:
            raise ConnectionFailed(self._failure)
        key = device_id, next(self._ids)
        self._writer.write(Header(*key, 0).reply(payload))
        self._awaited[key] = asyncio.get_running_loop().create_future()
        try:
            answer = await self._awaited[key]
        finally:
            del self._awaited[key]
        if isinstance(answer, DcuError):
            raise answer
        return answer

    async def notified(self) -> None:
        """Waits until a notification has come since the last call, or the connection has failed."""
        await self._news.wait()
        self._news.clear()

    async def close(self) -> None:
        self._fail("the connection is closed")
        await asyncio.wait(self._tasks)

    async def _keep_alive(self) -> None:
        while True:
            await asyncio.sleep(_PING_INTERVAL)
            self._writer.write(Header(0, next(self._ids), 0).reply(b""))

    async def _read(self, reader: asyncio.StreamReader) -> None:
        splitter = Splitter(MAX_REPLY)
        advice = "it may have stopped, have too many sessions, or lack this machine in dcsap.allow"
        if self._writer.get_extra_info("ssl_object"):
            advice = "it may have stopped, have too many sessions, or refuse our certificate; its log says which"
        try:
            while received := await reader.read(64 * 1024):
                splitter.feed(received)
                while message := splitter.take():
                    header, payload = message
                    if header.size > MAX_REPLY:
                        self._fail("the other side does not speak DCSAP; check the port")
                        return
                    if header.message_id == NOTIFICATION_ID:
                        self._news.set()
                    elif (reply := self._awaited.get(header[:2])) and not reply.done():
                        reply.set_result(DcsapError(header.size) if payload is None else payload)
        except OSError as error:
            self._fail(f"the connection to the concentrator failed ({describe(error)}): {advice}")
        else:
            self._fail(f"the concentrator closed the connection: {advice}")

    def _fail(self, reason: str) -> None:
        self._failure = self._failure or reason
        self._news.set()
        self._writer.transport.abort()
        for task in self._tasks:
            task.cancel()
        for reply in self._awaited.values():
            if not reply.done():
                reply.set_result(ConnectionFailed(self._failure))
