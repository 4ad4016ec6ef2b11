"""Round trips over one link: taking a turn on the line, waiting, and trying again where that is safe."""

import asyncio
import contextlib
import math
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import TypeVar

from dcu.dlms import apdu, ciphering
from dcu.dlms.cursor import Cursor, DecodeError
from dcu.dlms.errors import Refusal
from dcu.dlms.general_blocks import BlockExchange, GeneralBlock
from dcu.meters.associations.history import History
from dcu.meters.gate import Priority, Ticket
from dcu.meters.links.link import Link
from plc.modem import NotSent

T = TypeVar("T")
Outgoing = Callable[[], Awaitable[bytes | list[bytes]]]
"""Makes what is sent, for each try anew and at the last moment: frame counters must go out once, and in order."""

_TRIES = 3
_INBOX = 64
_EARLY = 16
PUSH_TAGS = {b"\x0f", b"\xc2", b"\xca", b"\xd2"}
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

    __slots__ = (
        "_closed", "_early", "_inbox", "_listening_to", "_on_unasked", "_push_in_blocks", "_queueing",
        "_takes_blocks", "_wake", "_wanted_at", "history", "last_answer", "link",
    )  # fmt: skip

    def __init__(self, link: Link, history: History) -> None:
        self.link = link
        self.history = history
        self._listening_to: int | None = None
        self._inbox: list[bytes] = []  # for each of 2,000 meters, an empty deque or an Event would take 800 bytes
        self._wake: Callable[[], None] = _nobody
        self._closed = False
        self._wanted_at: Priority | None = None
        self._queueing: tuple[Priority, asyncio.Timeout] | None = None
        self._early: tuple[tuple[int, bytes], ...] = ()
        self._on_unasked: Callable[[int, bytes], None] | None = None
        self._takes_blocks = self._push_in_blocks = False
        self.last_answer = -math.inf
        link.on_apdu = self._on_apdu

    def hand_unasked_to(self, receiver: Callable[[int, bytes], None]) -> None:
        """It also gets the last that came before it was known which meter this is."""
        self._on_unasked, early, self._early = receiver, self._early, ()
        for client, raw in early:
            receiver(client, raw)

    async def tell(self, client: int, outgoing: Callable[[], Awaitable[bytes]]) -> None:
        """Sends what needs no answer, whatever errand is under way. Raises NotSent."""
        if self._closed:
            raise NotSent("the link is down")
        await self.link.send(client, await outgoing())

    def close(self) -> None:
        self._closed, self._on_unasked = True, None
        self._wake()

    def set_wanted(self, priority: Priority | None) -> None:
        """Background errands of a lower priority than this give way."""
        self._wanted_at = priority
        if self._queueing and self._is_outranked(self._queueing[0]) and not self._queueing[1].expired():
            self._queueing[1].reschedule(asyncio.get_running_loop().time())

    def _is_outranked(self, priority: Priority) -> bool:
        return self._wanted_at is not None and priority > self._wanted_at

    async def round_trip(
        self,
        errand: Errand,
        outgoing: Outgoing,
        read: Callable[[bytes], T | None],
        *,
        takes_effect: bool = False,
        tries: int = _TRIES,
    ) -> T | Refusal:
        """Sends until `read` makes something of a reply. What takes effect is sent once only.

        Raises Silence, NotSent, and whatever `read` raises.
        """
        try:
            for attempt in range(1, 2 if takes_effect else tries + 1):
                answer = await self._try(errand, outgoing, read, takes_effect, _LONG_WAIT if takes_effect else attempt)
                if isinstance(answer, Refusal) and errand.committed and not takes_effect:
                    break  # the command was carried out, and the meter broke off its long answer
                if answer is not None:
                    self.last_answer = asyncio.get_running_loop().time()
                    return answer
                self.history.errors += 1
            raise Silence
        finally:
            self._listening_to, self._wake = None, _nobody
            while self._inbox:
                self._pass_over(errand.client, self._inbox.pop(0))

    async def exchange_in_general_blocks(
        self,
        errand: Errand,
        request: Callable[[], Awaitable[bytes]],
        size: int,
        read: Callable[[bytes], T | None],
        max_pdu: int,
        *,
        takes_effect: bool,
    ) -> T | Refusal:
        """A round trip in which the request, the response or both may travel by general block transfer."""
        whole = size <= max_pdu
        exchange = BlockExchange(max_pdu, _WINDOW, nothing_to_send=whole)
        if not whole:
            exchange.send(await request())

        def read_block(raw: bytes) -> T | Refusal | BlockExchange | None:
            if raw[0] != GeneralBlock.TAG:
                return read(raw)
            block = apdu.decode(raw)
            assert isinstance(block, GeneralBlock)
            if not exchange.receive(block):
                return None
            if not exchange.message:
                return None if block.streaming else exchange
            if (answer := _refusal(exchange.message) or read(exchange.message)) is None:
                self._pass_over(errand.client, exchange.message)
            return answer

        async def next_burst() -> list[bytes]:
            return [block.encode() for block in burst]

        self._takes_blocks = True
        try:
            answer = (
                await self.round_trip(errand, request, read_block, takes_effect=takes_effect) if whole else exchange
            )
            while isinstance(answer, BlockExchange):
                burst = exchange.burst()
                final = takes_effect and any(block.last and block.data for block in burst)
                answer = await self.round_trip(errand, next_burst, read_block, takes_effect=final)
        finally:
            self._takes_blocks = False
        return answer

    def _on_apdu(self, client: int, raw: bytes) -> None:
        self.history.last_heard = asyncio.get_running_loop().time()
        if raw and client == self._listening_to and not self._is_push(raw):
            if len(self._inbox) == _INBOX:
                self._pass_over(client, self._inbox.pop(0))
            self._inbox.append(raw)
            self._wake()
        else:
            self._pass_over(client, raw)

    def _is_push(self, raw: bytes) -> bool:
        """As far as it shows without keys. A general block does not say whose it is, except by how the first begins."""
        if raw[0] != GeneralBlock.TAG or not self._takes_blocks:
            return raw[:1] in PUSH_TAGS or raw[0] == GeneralBlock.TAG
        try:
            block = GeneralBlock.read(Cursor(raw))
        except DecodeError:
            return False
        is_push = block.data[:1] in PUSH_TAGS if block.number == 1 else self._push_in_blocks
        self._push_in_blocks = is_push and not block.last
        return is_push

    def _pass_over(self, client: int, raw: bytes) -> None:
        """A notification or a late reply is no error, but junk is."""
        try:
            if not raw or raw[0] not in ciphering.TAGS:
                apdu.decode(raw)
        except DecodeError:
            self.history.errors += 1
        else:
            if self._on_unasked:
                self._on_unasked(client, raw)
            elif raw[:1] in PUSH_TAGS or raw[0] in (*ciphering.GENERAL_TAGS, GeneralBlock.TAG):
                self._early = (*self._early, (client, raw))[-_EARLY:]

    async def _try(
        self, errand: Errand, outgoing: Outgoing, read: Callable[[bytes], T | None], takes_effect: bool, stretch: int
    ) -> T | Refusal | None:
        loop, link = asyncio.get_running_loop(), self.link
        ticket = Ticket(errand.priority)
        await self._enter_line(ticket, can_give_way=errand.priority.is_background and not errand.committed)
        with contextlib.ExitStack() as on_exit:
            turn = on_exit.enter_context(contextlib.ExitStack())
            turn.callback(link.line.leave, ticket)
            if self._closed:
                raise NotSent("the link is down")
            packets = await outgoing()
            self._listening_to = errand.client
            began, answer, confirmed = loop.time(), None, True
            in_doubt = self.history.in_doubt(began)
            try:
                for packet in [packets] if isinstance(packets, bytes) else packets:
                    confirmed = await link.send(errand.client, packet)
                errand.committed |= takes_effect
                on_exit.callback(loop.call_later(link.patience if confirmed else 0, turn.close).cancel)
                wait = link.reply_timeout * stretch if confirmed or takes_effect else link.patience
                answer, doubtful = await self._await_answer(errand.client, read, wait, in_doubt)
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
        if can_give_way and self._is_outranked(ticket.priority):
            raise GaveWay
        try:
            async with asyncio.timeout(None) as queueing:
                self._queueing = (ticket.priority, queueing) if can_give_way else None
                await self.link.line.enter(ticket)
        except TimeoutError:
            raise GaveWay from None
        finally:
            self._queueing = None

    async def _await_answer(
        self, client: int, read: Callable[[bytes], T | None], wait: float, in_doubt: bool
    ) -> tuple[T | Refusal | None, bool]:
        """The answer, and whether it is in doubt.

        A refusal has no invoke id. While an earlier request may still be answered, one counts only if nothing better
        comes.
        """
        held, arrived = None, asyncio.Event()
        self._wake = arrived.set
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(wait):
                while self._inbox or not self._closed:
                    if not self._inbox:
                        arrived.clear()
                        await arrived.wait()
                    elif refusal := _refusal(raw := self._inbox.pop(0)):
                        if not in_doubt:
                            return refusal, False
                        held = refusal
                    elif (answer := read(raw)) is not None:
                        return answer, False
                    elif raw[0] != GeneralBlock.TAG:
                        self._pass_over(client, raw)
        return held, held is not None


def _nobody() -> None:
    """Waits for a reply."""


def _refusal(raw: bytes) -> Refusal | None:
    if raw[:1] in _REFUSAL_TAGS:
        with contextlib.suppress(DecodeError):
            if isinstance(message := apdu.decode(raw), Refusal):
                return message
    return None
