"""Both ends of the root helper's socket. Requests and replies are those of dcu.control."""

import asyncio
import contextlib
import json
import logging
import socket
from collections.abc import Callable
from pathlib import Path
from typing import Any

from dcu import control
from dcu.host.system import Helper, Refused
from dcu.tasks import Tasks

log = logging.getLogger(__name__)

MAX_REQUEST = 16 * 1024
MAX_CALLERS = 16

_TO_SPEAK = 5.0


class HelperClient:
    def __init__(self, path: Path) -> None:
        self._path = path

    async def call(self, verb: str, *arguments: object) -> Any:
        try:
            return await control.call(self._path, verb, *arguments)
        except control.NotRunning:
            raise Refused(f"the root helper cannot be reached on {self._path}") from None
        except control.Unanswered:
            raise Refused("the root helper gave no answer; its log says why") from None
        except control.Declined as error:
            raise Refused(str(error)) from None


async def serve(listener: socket.socket, verbs: Helper, is_allowed: Callable[[int], bool]) -> None:
    """Until cancelled. A verb runs to its end even if its caller hangs up."""

    async def attend(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with contextlib.closing(writer), contextlib.suppress(OSError):
            user = control.caller(writer)
            try:
                request = await _request(reader)
                if not is_allowed(user):
                    raise Refused(f"the root helper does not serve user {user}")
                reply = {"result": await verbs.call(*request)}
            except Refused as refusal:
                log.debug("refused user %d: %s", user, refusal)
                reply = {"declined": str(refusal)}
            writer.write(json.dumps(reply).encode())

    def on_connection(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        if len(tasks) < MAX_CALLERS:
            tasks.spawn(attend(reader, writer))
        else:
            log.warning("turned a caller away, since %d are being served", MAX_CALLERS)
            writer.close()

    # Not start_unix_server, which from Python 3.13 on removes the socket's file. That belongs to systemd.
    tasks = Tasks()
    server = await asyncio.start_server(on_connection, sock=listener, limit=MAX_REQUEST)
    try:
        await asyncio.Event().wait()
    finally:
        server.close()
        await tasks.close()


async def _request(reader: asyncio.StreamReader) -> list[Any]:
    with contextlib.suppress(ValueError, RecursionError, TimeoutError):
        async with asyncio.timeout(_TO_SPEAK):
            match json.loads(await reader.readline()):
                case [str(), *_] as request:
                    return list(request)
    raise Refused(f"a request is a verb and its arguments, as one line of JSON of at most {MAX_REQUEST} bytes")
