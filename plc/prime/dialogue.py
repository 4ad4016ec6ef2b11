"""Send-and-wait with the modem, which has no transaction ids and drops a request that comes before its turn."""

import asyncio
import contextlib
import logging
from collections.abc import AsyncIterator, Callable
from dataclasses import dataclass
from typing import TypeVar, cast

from plc import usi
from plc.modem import NotSent
from plc.prime import messages
from plc.prime.messages import (
    ListConfirm,
    ListGet,
    MacGet,
    MacGetConfirm,
    MacSet,
    MacSetConfirm,
    Message,
    MessageError,
    PhyGet,
    PhyGetConfirm,
)
from plc.prime.numbers import FIRST_CHANNEL, MlmeResult, PlmeResult
from plc.serial_port import open_port, tasks_while_open

log = logging.getLogger(__name__)

M = TypeVar("M", bound=Message)

CONFIRM_TIMEOUT = 3.0
_ATTEMPTS = 3
_SETTLE_TIME = 0.1
_MAX_LIST = 256 * 1024


class NoAnswer(Exception):
    """The modem does not answer as a base node should."""


@dataclass(slots=True)
class _Pending:
    is_answer: Callable[[Message], bool]
    answer: asyncio.Future[Message | None]
    timer: asyncio.TimerHandle


class Dialogue:
    """One request at a time. The turn ends with the answer or the time-out, even if the caller is cancelled first."""

    def __init__(
        self, on_message: Callable[[Message], None] = lambda _: None, on_damage: Callable[[], None] = lambda: None
    ) -> None:
        """`on_message` sees every message, answers included."""
        self._on_message = on_message
        self._on_damage = on_damage
        self._write: Callable[[bytes], None] | None = None
        self._turn = asyncio.Lock()
        self._pending: _Pending | None = None
        self.damaged = 0

    @contextlib.asynccontextmanager
    async def over(self, path: str, baud: int) -> AsyncIterator[asyncio.TaskGroup]:
        """Gives a group for tasks that end with the port. Raises PortError, in an exception group once it is open."""
        deframer = usi.Deframer()

        def on_bytes(received: bytes) -> None:
            for frame in deframer.feed(received):
                self._on_frame(frame)

        async with open_port(path, baud, on_bytes) as port:
            self._write = port.write
            try:
                async with tasks_while_open(port) as tasks:
                    yield tasks
            finally:
                self._write = None
                self.abandon()

    def expect_within(self, seconds: float) -> None:
        """Moves the time-out of the request in progress."""
        if self._pending:
            self._pending.timer.cancel()
            self._pending.timer = asyncio.get_running_loop().call_later(seconds, self._end_turn, None)

    def abandon(self) -> None:
        """Gives up the request in progress."""
        self._end_turn(None)

    async def ask(
        self,
        request: Message | usi.Frame,
        answer_type: type[M],
        is_ours: Callable[[M], bool] = lambda _: True,
        *,
        timeout: Callable[[], float] = lambda: CONFIRM_TIMEOUT,
        before_sending: Callable[[], None] = lambda: None,
    ) -> M | None:
        """The answer, or None if it did not come. Raises NotSent, as `before_sending` may when the turn has come."""
        frame = request.frame() if isinstance(request, Message) else request
        if 2 + len(frame.payload) + usi.check_size(frame.protocol) >= usi.MODEM_RECEIVE_BUFFER:
            raise NotSent("the request is too long for the modem")
        await self._turn.acquire()
        try:
            if self._write is None:
                raise NotSent("the modem is not connected")
            before_sending()
        except Exception:
            self._turn.release()
            raise
        loop = asyncio.get_running_loop()
        self._pending = pending = _Pending(
            lambda message: isinstance(message, answer_type) and is_ours(message),
            loop.create_future(),
            loop.call_later(timeout(), self._end_turn, None),
        )
        # The extra flag ends whatever noise has left unfinished in the modem's receiver.
        self._write(usi.FLAG + usi.encode(frame))
        return cast(M | None, await pending.answer)

    async def tell(self, request: Message | usi.Frame, before_sending: Callable[[], None] = lambda: None) -> None:
        """Sends a request that has no answer, and leaves the modem time to take it."""
        await self.ask(request, Message, lambda _: False, timeout=lambda: _SETTLE_TIME, before_sending=before_sending)

    async def insist(self, request: Message, answer_type: type[M], is_ours: Callable[[M], bool] = lambda _: True) -> M:
        """For a request that does no harm if it is served twice. Raises NoAnswer."""
        for _ in range(_ATTEMPTS):
            if answer := await self.ask(request, answer_type, is_ours):
                return answer
        raise NoAnswer("it does not answer")

    async def get(self, pib: int) -> bytes | None:
        """A MAC attribute, or None if this firmware does not have it."""
        confirm = await self.insist(MacGet(pib), MacGetConfirm, lambda confirm: confirm.pib == pib)
        return confirm.value if confirm.result == MlmeResult.DONE else None

    async def get_number(self, pib: int) -> int | None:
        return int.from_bytes(value) if (value := await self.get(pib)) else None

    async def set(self, pib: int, value: bytes) -> bool:
        return (await self.insist(MacSet(pib, value), MacSetConfirm)).result == MlmeResult.DONE

    async def get_phy(self, pib: int) -> int | None:
        confirm = await self.insist(PhyGet(pib, FIRST_CHANNEL), PhyGetConfirm, lambda confirm: confirm.pib == pib)
        return int.from_bytes(confirm.value) if confirm.result == PlmeResult.SUCCESS and confirm.value else None

    async def set_phy(self, pib: int, byte: int) -> bool:
        """The firmware misreads a one-byte PLME set. The management protocol confirms nothing, so it is read back."""
        for _ in range(_ATTEMPTS):
            await self.tell(usi.Frame(usi.Protocol.MANAGEMENT_SET, pib.to_bytes(2) + bytes([byte])))
            if await self.get_phy(pib) == byte:
                return True
        return False

    async def get_list(
        self, pib: int, before_sending: Callable[[], None] = lambda: None, *, may_be_empty: bool
    ) -> bytes | None:
        """The records that came, or None if the list did not end properly."""
        records = bytearray()

        def is_the_end(part: ListConfirm) -> bool:
            if part.pib != pib:
                return False
            records.extend(part.records)
            self.expect_within(CONFIRM_TIMEOUT)
            return not part.records or len(records) > _MAX_LIST

        end = await self.ask(ListGet(pib), ListConfirm, is_the_end, before_sending=before_sending)
        if end is None or end.records:
            return None
        # Whether an empty list is reported as done or as failed is not documented.
        is_empty = may_be_empty and end.result == MlmeResult.FAILED and not records
        return bytes(records) if end.result == MlmeResult.DONE or is_empty else None

    async def get_whole_list(self, pib: int) -> bytes | None:
        """Parts are not numbered, so any damaged frame meanwhile may have been one, and the list is read again."""
        for _ in range(_ATTEMPTS):
            damaged = self.damaged
            records = await self.get_list(pib, may_be_empty=True)
            if records is not None and damaged == self.damaged:
                return records
        return None

    def _on_frame(self, frame: usi.Frame | None) -> None:
        try:
            if frame is None:
                raise MessageError("the frame is damaged")
            message = messages.decode(frame.payload) if frame.protocol == usi.Protocol.PRIME_API else None
        except MessageError as error:
            log.debug("dropped from the modem: %s", error)
            self.damaged += 1
            self._on_damage()
            return
        if message is not None:
            self._on_message(message)
            if self._pending and self._pending.is_answer(message):
                self._end_turn(message)

    def _end_turn(self, answer: Message | None) -> None:
        pending, self._pending = self._pending, None
        if pending:
            pending.timer.cancel()
            if not pending.answer.done():
                pending.answer.set_result(answer)
            self._turn.release()
