"""A serial port that cannot stall the event loop, however stuck its device is."""

import asyncio
import contextlib
import errno
import os
import termios
import threading
from collections.abc import AsyncIterator, Callable
from concurrent.futures import Executor, Future
from typing import Any, ParamSpec, TypeVar

import serial
import serial_asyncio

P = ParamSpec("P")
T = TypeVar("T")

_MAX_UNSENT = 16 * 1024
_STUCK_AFTER = 5.0
_ADVICE = {
    errno.ENOENT: "it does not exist",
    errno.EACCES: "permission denied; add the daemon's user to the port's group, usually dialout",
    errno.EAGAIN: "another program is using it",
    errno.EBUSY: "another program is using it",
}


class PortError(Exception):
    """The port cannot be opened, or has stopped working."""


class _ThrowawayThreads(Executor):
    """Runs each call in a daemon thread, so that one that never returns does not hold up the exit either."""

    def submit(self, fn: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs) -> Future[T]:
        future: Future[T] = Future()
        future.set_running_or_notify_cancel()

        def run() -> None:
            try:
                future.set_result(fn(*args, **kwargs))
            except Exception as error:
                future.set_exception(error)

        threading.Thread(target=run, daemon=True).start()
        return future


class _Serial(serial.Serial):
    """pyserial-asyncio calls these three on the event loop, where pyserial's own versions can block for ever."""

    def write(self, data: Any) -> int:
        try:
            return os.write(self.fileno(), data)
        except BlockingIOError:
            raise  # pyserial would spin until there is room
        except OSError as error:
            raise serial.SerialException(error.strerror) from error

    def flush(self) -> None:
        """Unsent bytes are worthless once the port is given up."""

    def close(self) -> None:
        """Left to `discard`."""

    def discard(self) -> None:
        with contextlib.suppress(termios.error, OSError):
            self.reset_output_buffer()
        super().close()


class _Transport(serial_asyncio.SerialTransport):  # type: ignore[misc]
    def _fatal_error(self, exc: Exception, message: str = "") -> None:
        """A write to a port that has just been unplugged is no reason for a traceback."""
        self._abort(exc)


class Port(asyncio.Protocol):
    def __init__(self, on_bytes: Callable[[bytes], None]) -> None:
        self._on_bytes = on_bytes
        self._transport: Any = None
        self._lost = asyncio.Event()
        self._reason = "it was closed"

    def data_received(self, data: bytes) -> None:
        self._on_bytes(data)

    def connection_lost(self, exc: Exception | None) -> None:
        if exc is not None:
            self._reason = "it has gone away"
        self._lost.set()

    def write(self, data: bytes) -> None:
        self._transport.write(data)
        if self._transport.get_write_buffer_size() > _MAX_UNSENT:
            self._reason = "it takes no more bytes"
            self._abort()

    async def drain(self, wire_time: float) -> None:
        """Until the last bit has left. A USB adapter says so too early, so it is timed too. Raises PortError."""
        loop = asyncio.get_running_loop()
        deadline = loop.time() + _STUCK_AFTER
        while self._transport.get_write_buffer_size() and loop.time() < deadline:
            await asyncio.sleep(0.001)
        gone_at = loop.time() + wire_time
        await self._control(lambda device: termios.tcdrain(device.fileno()))
        await asyncio.sleep(gone_at - loop.time())

    async def set_speed(self, baud: int) -> None:
        """Raises PortError."""
        await self._control(lambda device: setattr(device, "baudrate", baud))

    async def _control(self, call: Callable[[Any], None]) -> None:
        if self._transport.is_closing():
            raise PortError(self._reason)
        try:
            async with asyncio.timeout(_STUCK_AFTER):
                await asyncio.get_running_loop().run_in_executor(_ThrowawayThreads(), call, self._transport.serial)
        except (OSError, ValueError, termios.error) as error:
            self._reason = "it is stuck" if isinstance(error, TimeoutError) else f"it cannot be set: {error}"
            self._abort()
            raise PortError(self._reason) from error

    async def watch(self) -> None:
        """Waits until the port fails, and raises PortError then."""
        await self._lost.wait()
        raise PortError(self._reason)

    def _abort(self) -> None:
        if self._transport is not None and not self._transport.is_closing():
            self._transport.abort()


@contextlib.asynccontextmanager
async def tasks_while_open(port: Port) -> AsyncIterator[asyncio.TaskGroup]:
    """The port's failure, or that of a task in the group, ends the block with an ExceptionGroup."""
    async with asyncio.TaskGroup() as tasks:
        watcher = tasks.create_task(port.watch())
        yield tasks
        watcher.cancel()


@contextlib.asynccontextmanager
async def open_port(path: str, baud: int, on_bytes: Callable[[bytes], None]) -> AsyncIterator[Port]:
    """8N1 without flow control, for this process alone."""
    loop, threads = asyncio.get_running_loop(), _ThrowawayThreads()
    try:
        device = await loop.run_in_executor(
            threads, lambda: _Serial(path, baud, timeout=0, write_timeout=0, exclusive=True)
        )
    except (OSError, ValueError, termios.error) as error:
        raise PortError(_ADVICE.get(getattr(error, "errno", 0), str(error))) from error
    port = Port(on_bytes)
    try:
        try:
            port._transport = _Transport(loop, port, device)
        except (OSError, termios.error) as error:
            raise PortError(str(error)) from error
        yield port
    finally:
        port._abort()
        loop.run_in_executor(threads, device.discard)
