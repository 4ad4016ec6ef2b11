"""A Unix socket through which a command reaches a running process: one JSON request, one JSON reply."""

import asyncio
import contextlib
import json
import os
import socket
import struct
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from pathlib import Path
from typing import Any

from dcu.tasks import Tasks

DAEMON_SOCKET = "dcu.sock"
"""In the state folder."""

_TIMEOUT = 120.0
_MAX_REQUEST = 32 * 1024 * 1024
_MOST_VALUES = 65536
_CREDENTIALS = struct.Struct("iII")


class NotRunning(Exception):
    pass


class Unanswered(Exception):
    """The request may or may not have been carried out."""


class Declined(Exception):
    """Raised by a handler, and again with the same words by `call`."""


class UnknownOrder(Declined):
    def __init__(self) -> None:
        super().__init__("the daemon is of another version; restart it")


def caller(writer: asyncio.StreamWriter) -> int:
    """The user id at the other end. Raises OSError."""
    credentials = writer.get_extra_info("socket").getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _CREDENTIALS.size)
    _, user, _ = _CREDENTIALS.unpack(credentials)
    return int(user)


@contextlib.contextmanager
def _short(path: Path) -> Iterator[str]:
    """A socket's path may have 107 bytes, and its folder's may be longer."""
    descriptor = os.open(path.parent, os.O_PATH)
    try:
        yield f"/proc/self/fd/{descriptor}/{path.name}"
    finally:
        os.close(descriptor)


async def _request(reader: asyncio.StreamReader) -> Any:
    """Raises Declined, and OSError or ValueError for what is no request."""
    with contextlib.suppress(asyncio.LimitOverrunError, RecursionError):
        try:
            line = await asyncio.wait_for(reader.readuntil(), _TIMEOUT)
        except asyncio.IncompleteReadError as error:
            line = error.partial
        if line.count(b",") < _MOST_VALUES:  # parsed, a value takes twenty times its room
            return json.loads(line)
    raise Declined("the request is too large")


@contextlib.asynccontextmanager
async def serving(path: Path, handle: Callable[[Any, int], Awaitable[object]]) -> AsyncIterator[None]:
    """`handle` gets the request and the caller's user id. Only our own user and root are heard. Raises OSError."""

    async def serve(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with contextlib.closing(writer), contextlib.suppress(OSError, ValueError, TypeError):
            if (user := caller(writer)) in (0, os.geteuid()):
                try:
                    reply = {"result": await handle(await _request(reader), user)}
                except Declined as error:
                    reply = {"declined": str(error)}
                writer.write(json.dumps(reply).encode())

    def on_connection(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        tasks.spawn(serve(reader, writer))

    tasks = Tasks()
    with _short(path) as short:
        server = await asyncio.start_unix_server(on_connection, short, limit=_MAX_REQUEST)
        try:
            path.chmod(0o600)
            yield
        finally:
            server.close()
            path.unlink(missing_ok=True)
            await tasks.close()


async def call(path: Path, *request: object) -> Any:
    try:
        with _short(path) as short:
            reader, writer = await asyncio.open_unix_connection(short)
    except OSError:
        raise NotRunning from None
    try:
        with contextlib.closing(writer):
            writer.write(json.dumps(request).encode() + b"\n")
            reply = json.loads(await asyncio.wait_for(reader.read(), _TIMEOUT))
    except (OSError, ValueError):
        raise Unanswered from None
    if "declined" in reply:
        raise Declined(reply["declined"])
    return reply["result"]


async def call_daemon(state_dir: Path, *request: object) -> Any:
    return await call(state_dir / DAEMON_SOCKET, *request)
