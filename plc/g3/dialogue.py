"""Requests and their replies. Those that wait for the line overlap; those that the modem answers itself take turns."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Callable
from dataclasses import dataclass
from typing import TypeVar, cast

from plc import usi
from plc.g3 import messages as m
from plc.g3.numbers import Adp, Lbp, Mac, SerialStatus, Status
from plc.modem import NotSent
from plc.serial_port import open_port, tasks_while_open

M = TypeVar("M", bound=m.Message)

CONFIRM_TIMEOUT = 3.0
_ATTEMPTS = 3
_SETTLE_TIME = 0.005
_NEGLIGIBLE = 0.0001
_BITS_PER_BYTE = 10
_GETS = {Adp: (m.AdpGet, m.AdpGetConfirm), Mac: (m.MacGet, m.MacGetConfirm)}
_SETS = {Adp: (m.AdpSet, m.AdpSetConfirm), Mac: (m.MacSet, m.MacSetConfirm), Lbp: (m.LbpSet, m.LbpSetConfirm)}


class Unusable(Exception):
    """The modem does not answer, or cannot run the network."""


class NotInitialised(NotSent):
    """The only sign that the modem gives of having booted."""


@dataclass(slots=True, eq=False)
class _Pending:
    is_answer: Callable[[m.Message], bool]
    answer: asyncio.Future[m.Message | None]
    lane: asyncio.Semaphore
    peer: int | None
    timer: asyncio.TimerHandle | None = None


class Dialogue:
    def __init__(self, baud: int) -> None:
        self.on_indication: Callable[[m.Message], None] = lambda _: None
        self.on_damage: Callable[[str], None] = lambda _: None
        self.uninitialised = asyncio.Event()
        self._baud = baud
        self._deframer = usi.Deframer()
        self._write: Callable[[bytes], None] | None = None
        self._local = asyncio.Semaphore()
        self._pending: list[_Pending] = []
        self._latest: dict[int, _Pending] = {}
        self._last_written: _Pending | None = None
        self._free_at = 0.0

    @contextlib.asynccontextmanager
    async def over(self, path: str) -> AsyncIterator[asyncio.TaskGroup]:
        """Opens the port. Its failure, or that of a task in the group, ends the block with an ExceptionGroup."""
        async with open_port(path, self._baud, self._on_bytes) as port:
            self._write = port.write
            try:
                async with tasks_while_open(port) as tasks:
                    yield tasks
            finally:
                self._write = None
                for pending in list(self._pending):
                    self._finish(pending, None)

    async def ask(
        self,
        request: m.Message,
        answer_type: type[M],
        is_ours: Callable[[M], bool] = lambda _: True,
        *,
        timeout: float = CONFIRM_TIMEOUT,
        lane: asyncio.Semaphore | None = None,
        before_sending: Callable[[], None] = lambda: None,
        peer: int | None = None,
    ) -> M | None:
        """None if no answer came. The request holds its lane until then, even if the caller is cancelled first."""
        lane = lane or self._local
        await lane.acquire()
        try:
            await self.tell(request, before_sending)
        except BaseException:
            lane.release()
            raise
        loop = asyncio.get_running_loop()
        pending = _Pending(
            lambda each: isinstance(each, answer_type) and is_ours(each), loop.create_future(), lane, peer
        )
        pending.timer = loop.call_later(timeout, self._finish, pending, None)
        self._pending.append(pending)
        self._latest[request.command] = self._last_written = pending
        answer = await pending.answer
        if isinstance(answer, m.Outcome) and answer.status == SerialStatus.NOT_ALLOWED:
            raise NotInitialised("the modem has rebooted")
        if isinstance(answer, m.Outcome) and answer.status != SerialStatus.SUCCESS:
            raise NotSent(f"the modem refuses command 0x{request.command:02X}; it may not have Harmony firmware")
        return cast(M | None, answer)

    def hurry(self, peer: int) -> None:
        """The node answers already, so the confirm of what went to it is about to come or was lost."""
        loop = asyncio.get_running_loop()
        for pending in self._pending:
            if pending.peer == peer and pending.timer:
                pending.timer.cancel()
                pending.peer, pending.timer = None, loop.call_later(CONFIRM_TIMEOUT, self._finish, pending, None)

    async def tell(self, request: m.Message, before_sending: Callable[[], None] = lambda: None) -> None:
        """Sends once the modem has had time to take the request before. Raises NotSent, as `before_sending` may."""
        frame, loop = request.frame(), asyncio.get_running_loop()
        if 2 + len(frame.payload) + usi.check_size(frame.protocol) >= usi.MODEM_RECEIVE_BUFFER:
            raise NotSent("the request is too long for the modem")
        while (wait := self._free_at - loop.time()) > _NEGLIGIBLE:
            await asyncio.sleep(wait)
        if self._write is None:
            raise NotSent("the modem is not connected")
        before_sending()
        wire = usi.FLAG + usi.encode(frame)  # the extra flag ends whatever noise has left unfinished
        self._write(wire)
        self._free_at, self._last_written = loop.time() + _SETTLE_TIME + len(wire) * _BITS_PER_BYTE / self._baud, None

    async def insist(self, request: m.Message) -> None:
        """For a request that has no confirm and must not be lost: before and after a proof that the cable works."""
        await self.tell(request)
        await self.get(Mac.PAN_ID)
        await self.tell(request)

    async def repeat(
        self, request: m.Message, answer_type: type[M], is_ours: Callable[[M], bool], timeout: float = CONFIRM_TIMEOUT
    ) -> M:
        for _ in range(_ATTEMPTS):
            if answer := await self.ask(request, answer_type, is_ours, timeout=timeout):
                return answer
        raise Unusable("it does not answer")

    async def get(self, attribute: Adp | Mac, index: int = 0) -> bytes | None:
        """None if the modem does not have it."""
        request, reply = _GETS[type(attribute)]
        confirm: m.GetConfirm = await self.repeat(
            request(attribute, index), reply, lambda each: (each.attribute, each.index) == (attribute, index)
        )
        return confirm.value if confirm.status == Status.SUCCESS else None

    async def get_number(self, attribute: Adp | Mac) -> int | None:
        return int.from_bytes(value) if (value := await self.get(attribute)) else None

    async def set(self, attribute: Adp | Mac | Lbp, value: bytes, index: int = 0) -> bool:
        request, reply = _SETS[type(attribute)]
        confirm: m.SetConfirm = await self.repeat(
            request(attribute, index, value), reply, lambda each: (each.attribute, each.index) == (attribute, index)
        )
        return confirm.status == Status.SUCCESS

    async def require(self, attribute: Adp | Mac | Lbp, value: bytes, index: int = 0) -> None:
        if not await self.set(attribute, value, index):
            raise Unusable(f"it refuses its {plain(attribute)}")

    def _on_bytes(self, received: bytes) -> None:
        for frame in self._deframer.feed(received):
            try:
                if frame is None:
                    raise m.MessageError("the frame is damaged")
                message = m.decode(frame.payload) if frame.protocol == usi.Protocol.G3_ADP else None
            except m.MessageError as error:
                self.on_damage(str(error))
                continue
            if message is not None and self._write is not None:
                self._on_message(message)

    def _on_message(self, message: m.Message) -> None:
        if isinstance(message, m.Outcome):
            if message.status == SerialStatus.NOT_ALLOWED:
                self.uninitialised.set()
            # Earlier requests of the kind may have been served before a reboot. The latest cannot have been.
            pending = self._latest.get(message.request)
        else:
            pending = next((each for each in self._pending if each.is_answer(message)), None)
        if pending is None:
            self.on_indication(message)
            return
        if pending is self._last_written:
            self._free_at = 0.0
        self._finish(pending, message)

    def _finish(self, pending: _Pending, answer: m.Message | None) -> None:
        if pending.timer:
            pending.timer.cancel()
            pending.timer = None
            self._pending.remove(pending)
            pending.lane.release()
            if not pending.answer.done():
                pending.answer.set_result(answer)


def plain(number: Adp | Mac | Lbp | Status) -> str:
    return number.name.lower().replace("_", " ")
