"""One RS-485 bus, on a serial port or behind a serial server: frames out, and the frames that answer."""

import asyncio
import contextlib
from collections import deque
from collections.abc import AsyncIterator, Awaitable, Callable

from dcu.config.values import Endpoint
from dcu.dlms.hdlc.frames import Frame, Splitter
from dcu.dlms.hdlc.primary import Failure, Primary, Step
from dcu.meters.gate import Gate
from dcu.network import describe, keep_alive
from plc.serial_port import PortError, open_port

_CONNECT_TIMEOUT = 10.0
_ANSWER_TIME, _ANSWER_TIME_OVER_TCP = 1.5, 3.0
_TURNAROUND = 0.02  # a meter's transmitter needs a moment to let go of the wire
_BUSY_PAUSE = 0.2
_LONGEST_OPERATION = 600.0
_BITS_PER_BYTE = 10
_FRAME_OVERHEAD = 20
_INBOX = 64
_MAX_UNSENT = 16 * 1024


class Bus:
    def __init__(self, port: Endpoint | str, baud: int) -> None:
        self.port = port
        self.line = Gate(1)
        self._baud = baud
        self._turn = asyncio.Lock()
        self._splitter = Splitter()
        self._inbox: deque[Frame] = deque(maxlen=_INBOX)
        self._arrived = asyncio.Event()
        self._write: Callable[[bytes], None] = lambda _: None

    @contextlib.asynccontextmanager
    async def opened(self) -> AsyncIterator[Callable[[], Awaitable[None]]]:
        """Gives a function that waits until the port fails. Both raise PortError."""
        if isinstance(self.port, str):
            async with open_port(self.port, self._baud, self._on_bytes) as port:
                self._write = port.write
                yield port.watch
            return
        try:
            async with asyncio.timeout(_CONNECT_TIMEOUT):
                reader, writer = await asyncio.open_connection(*self.port)
            keep_alive(writer)
        except OSError as error:
            raise PortError(describe(error)) from None

        def write(data: bytes) -> None:
            if writer.transport.get_write_buffer_size() > _MAX_UNSENT:
                writer.transport.abort()
            if not writer.is_closing():
                writer.write(data)

        async def watch() -> None:
            with contextlib.suppress(OSError):
                while received := await reader.read(4096):
                    self._on_bytes(received)
                    await asyncio.sleep(0)
            raise PortError("the serial server closed the connection")

        self._write = write
        try:
            yield watch
        finally:
            writer.transport.abort()

    async def operate(self, primary: Primary, first: Frame, on_step: Callable[[Step], None]) -> Failure | None:
        """Follows one operation to its end, with the bus to itself."""
        async with self._turn:
            self._inbox.clear()  # whatever came out of turn answers nothing that is asked now
            self._splitter = Splitter()
            step, deadline = Step(first), 0.0
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_LONGEST_OPERATION):
                    while not step.done:
                        if step.send:
                            await asyncio.sleep(_BUSY_PAUSE if step.pause else _TURNAROUND)
                            deadline = self._send(step.send, primary.parameters.max_receive)
                        frame = await self._next_frame(deadline)
                        on_step(step := primary.receive(frame) if frame else primary.timed_out())
                        if frame and not frame.final:  # another follows at once
                            deadline += self._time_for(len(frame.information))
            return step.failure if step.done else Failure.BUSY

    def _time_for(self, size: int) -> float:
        return (size + _FRAME_OVERHEAD) * _BITS_PER_BYTE / self._baud

    def _send(self, frame: Frame, longest_answer: int) -> float:
        """Gives the time by which the answer must be whole."""
        self._write(frame.encode())
        wait = _ANSWER_TIME if isinstance(self.port, str) else _ANSWER_TIME_OVER_TCP
        wire = self._time_for(len(frame.information)) + self._time_for(longest_answer)
        return asyncio.get_running_loop().time() + wait + wire

    async def _next_frame(self, deadline: float) -> Frame | None:
        try:
            async with asyncio.timeout_at(deadline):
                while not self._inbox:
                    self._arrived.clear()
                    await self._arrived.wait()
        except TimeoutError:
            self._inbox += self._splitter.timed_out()
        return self._inbox.popleft() if self._inbox else None

    def _on_bytes(self, received: bytes) -> None:
        if frames := self._splitter.feed(received):
            self._inbox += frames
            self._arrived.set()
