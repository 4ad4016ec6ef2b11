"""Send-and-wait with the modem, which has no transaction ids and drops a request that comes before its turn."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar, cast

from plc import usi
from plc.modem import NotSent
from plc.prime.messages import ListConfirm, ListGet, MacGet, MacGetConfirm, MacSet, MacSetConfirm, Message
from plc.prime.numbers import MlmeResult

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

    def __init__(self, write: Callable[[bytes], None]) -> None:
        self._write = write
        self._turn = asyncio.Lock()
        self._pending: _Pending | None = None
        self._closed = False

    def offer(self, message: Message) -> None:
        if self._pending and self._pending.is_answer(message):
            self._end_turn(message)

    def expect_within(self, seconds: float) -> None:
        """Moves the time-out of the request in progress."""
        if self._pending:
            self._pending.timer.cancel()
            self._pending.timer = asyncio.get_running_loop().call_later(seconds, self._end_turn, None)

    def abandon(self) -> None:
        """Gives up the request in progress."""
        self._end_turn(None)

    def close(self) -> None:
        self._closed = True
        self.abandon()

    async def ask(
        self,
        request: Message | usi.Frame,
        answer_type: type[M],
        is_ours: Callable[[M], bool] = lambda _: True,
        *,
        timeout: float = CONFIRM_TIMEOUT,
        before_sending: Callable[[], None] = lambda: None,
    ) -> M | None:
        """The answer, or None if it did not come. Raises NotSent, as `before_sending` may when the turn has come."""
        frame = request.frame() if isinstance(request, Message) else request
        if 2 + len(frame.payload) + usi.check_size(frame.protocol) >= usi.MODEM_RECEIVE_BUFFER:
            raise NotSent("the request is too long for the modem")
        await self._turn.acquire()
        try:
            if self._closed:
                raise NotSent("the modem is not connected")
            before_sending()
        except NotSent:
            self._turn.release()
            raise
        loop = asyncio.get_running_loop()
        self._pending = pending = _Pending(
            lambda message: isinstance(message, answer_type) and is_ours(message),
            loop.create_future(),
            loop.call_later(timeout, self._end_turn, None),
        )
        # The extra flag ends whatever noise has left unfinished in the modem's receiver.
        self._write(usi.FLAG + usi.encode(frame))
        return cast(M | None, await pending.answer)

    async def tell(self, request: Message | usi.Frame, before_sending: Callable[[], None] = lambda: None) -> None:
        """Sends a request that has no answer, and leaves the modem time to take it."""
        await self.ask(request, Message, lambda _: False, timeout=_SETTLE_TIME, before_sending=before_sending)

    async def get(self, pib: int) -> bytes | None:
        """A MAC attribute, or None if this firmware does not have it."""
        for _ in range(_ATTEMPTS):
            if confirm := await self.ask(MacGet(pib), MacGetConfirm, lambda confirm: confirm.pib == pib):
                return confirm.value if confirm.result == MlmeResult.DONE else None
        raise NoAnswer("it does not answer")

    async def set(self, pib: int, value: bytes) -> bool:
        confirm = await self.ask(MacSet(pib, value), MacSetConfirm)
        return confirm is not None and confirm.result == MlmeResult.DONE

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

    def _end_turn(self, answer: Message | None) -> None:
        pending, self._pending = self._pending, None
        if pending:
            pending.timer.cancel()
            if not pending.answer.done():
                pending.answer.set_result(answer)
            self._turn.release()
