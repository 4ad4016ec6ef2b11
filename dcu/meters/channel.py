"""Round trips over one link: taking a turn on the line, waiting, and trying again where that is safe."""

import asyncio
import contextlib
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

from dcu.dlms import apdu
from dcu.dlms.cursor import DecodeError
from dcu.dlms.errors import Refusal
from dcu.dlms.general_blocks import BlockExchange, GeneralBlock
from dcu.meters.gate import Priority, Ticket
from dcu.meters.history import History
from dcu.meters.link import Link
from plc.modem import NotSent

T = TypeVar("T")

_TRIES = 3
_INBOX = 64
_WINDOW = 4
_LONG_WAIT = 4  # times the usual, for a reply that cannot be asked for again
_REFUSAL_TAGS = {b"\xd8", b"\x0e"}


class Silence(Exception):
    """No answer came."""


class GaveWay(Exception):
    """Background work has stopped between two round trips, because somebody is waiting for the same meter."""


@dataclass(slots=True)
class Errand:
    """One request on its way, over however many round trips."""

    client: int
    priority: Priority
    invoke_id: int | None = None
    committed: bool = False
    """The meter may have received something that it acts on."""


class Channel:
    """Carries one errand at a time."""

    def __init__(self, link: Link, history: History) -> None:
        self.link = link
        self.history = history
        self._listening_to: int | None = None
        self._inbox: deque[bytes] = deque(maxlen=_INBOX)
        self._arrived = asyncio.Event()
        self._closed = False
        self._wanted = False
        self._queueing: asyncio.Timeout | None = None
        link.on_apdu = self._on_apdu

    def close(self) -> None:
        self._closed = True
        self._arrived.set()

    def set_wanted(self, wanted: bool) -> None:
        """While the meter is wanted, background errands give way."""
        self._wanted = wanted
        if wanted and self._queueing and not self._queueing.expired():
            self._queueing.reschedule(asyncio.get_running_loop().time())

    async def round_trip(
        self,
        errand: Errand,
        packets: list[bytes],
        read: Callable[[bytes], T | None],
        *,
        takes_effect: bool = False,
        tries: int = _TRIES,
    ) -> T | Refusal:
        """Sends the packets until `read` makes something of a reply. Those that take effect are sent once only.

        Raises Silence, NotSent, and whatever `read` raises.
        """
        try:
            for attempt in range(1, 2 if takes_effect else tries + 1):
                answer = await self._try(errand, packets, read, takes_effect, _LONG_WAIT if takes_effect else attempt)
                if isinstance(answer, Refusal) and errand.committed and not takes_effect:
                    break  # the command was carried out, and the meter broke off its long answer
                if answer is not None:
                    return answer
                self.history.errors += 1
            raise Silence
        finally:
            self._listening_to = None

    async def exchange_in_general_blocks(
        self, errand: Errand, request: bytes, read: Callable[[bytes], T | None], max_pdu: int, *, takes_effect: bool
    ) -> T | Refusal:
        """A round trip in which the request, the response or both may travel by general block transfer."""
        whole = len(request) <= max_pdu
        exchange = BlockExchange(max_pdu, _WINDOW, nothing_to_send=whole)
        if not whole:
            exchange.send(request)

        def read_block(raw: bytes) -> T | Refusal | BlockExchange | None:
            if raw[0] != GeneralBlock.TAG:
                return read(raw)
            block = apdu.decode(raw)
            assert isinstance(block, GeneralBlock)
            if not exchange.receive(block):
                return None
            if exchange.message:
                return _refusal(exchange.message) or read(exchange.message)
            return None if block.streaming else exchange

        answer = await self.round_trip(errand, [request], read_block, takes_effect=takes_effect) if whole else exchange
        while isinstance(answer, BlockExchange):
            burst = exchange.burst()
            final = takes_effect and any(block.last and block.data for block in burst)
            answer = await self.round_trip(errand, [block.encode() for block in burst], read_block, takes_effect=final)
        return answer

    def _on_apdu(self, client: int, raw: bytes) -> None:
        self.history.last_heard = asyncio.get_running_loop().time()
        if raw and client == self._listening_to:
            self._inbox.append(raw)
            self._arrived.set()
        else:
            self._pass_over(raw)

    def _pass_over(self, raw: bytes) -> None:
        """A notification or a late reply is no error, but junk is."""
        try:
            apdu.decode(raw)
        except DecodeError:
            self.history.errors += 1

    async def _try(
        self, errand: Errand, packets: list[bytes], read: Callable[[bytes], T | None], takes_effect: bool, stretch: int
    ) -> T | Refusal | None:
        loop, link = asyncio.get_running_loop(), self.link
        ticket = Ticket(errand.priority)
        await self._enter_line(ticket, can_give_way=errand.priority.is_background and not errand.committed)
        with contextlib.ExitStack() as on_exit:
            turn = on_exit.enter_context(contextlib.ExitStack())
            turn.callback(link.line.leave, ticket)
            if self._closed:
                raise NotSent("the link is down")
            if self._listening_to is None:
                self._inbox.clear()
                self._listening_to = errand.client
            began, answer, confirmed = loop.time(), None, True
            in_doubt = self.history.in_doubt(began)
            try:
                for packet in packets:
                    confirmed = await link.send(errand.client, packet)
                errand.committed |= takes_effect
                on_exit.callback(loop.call_later(link.patience if confirmed else 0, turn.close).cancel)
                wait = link.reply_timeout * stretch if confirmed or takes_effect else link.patience
                answer, doubtful = await self._await_answer(read, wait, in_doubt)
            except (asyncio.CancelledError, DecodeError):
                self.history.unanswered(errand.invoke_id, loop.time())
                raise
            if answer is None:
                self.history.unanswered(errand.invoke_id, loop.time())
            elif doubtful:
                self.history.set_aside(errand.invoke_id, loop.time())
            else:
                self.history.round_trip = loop.time() - began
            # A refusal that may be an old one does not show that a command was refused.
            return None if doubtful and errand.committed else answer

    async def _enter_line(self, ticket: Ticket, *, can_give_way: bool) -> None:
        if can_give_way and self._wanted:
            raise GaveWay
        try:
            async with asyncio.timeout(None) as queueing:
                self._queueing = queueing if can_give_way else None
                await self.link.line.enter(ticket)
        except TimeoutError:
            raise GaveWay from None
        finally:
            self._queueing = None

    async def _await_answer(
        self, read: Callable[[bytes], T | None], wait: float, in_doubt: bool
    ) -> tuple[T | Refusal | None, bool]:
        """The answer, and whether it is in doubt.

        A refusal has no invoke id. While an earlier request may still be answered, one counts only if nothing better
        comes.
        """
        held = None
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(wait):
                while self._inbox or not self._closed:
                    if not self._inbox:
                        self._arrived.clear()
                        await self._arrived.wait()
                    elif refusal := _refusal(raw := self._inbox.popleft()):
                        if not in_doubt:
                            return refusal, False
                        held = refusal
                    elif (answer := read(raw)) is not None:
                        return answer, False
                    else:
                        self._pass_over(raw)
        return held, held is not None


def _refusal(raw: bytes) -> Refusal | None:
    if raw[:1] in _REFUSAL_TAGS:
        with contextlib.suppress(DecodeError):
            if isinstance(message := apdu.decode(raw), Refusal):
                return message
    return None
