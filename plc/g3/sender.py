"""Hands packets to the modem as fast as its buffers allow, and repeats only those that cannot have arrived."""

import asyncio
import contextlib
import itertools
import random
from collections.abc import Callable

from plc.g3 import messages as m
from plc.g3.dialogue import Dialogue, Unusable, plain
from plc.g3.numbers import BUFFER_SIZES, Buffer, Mac, Status
from plc.modem import NotSent

DATA_CONFIRM_TIMEOUT = 60.0
"""The modem itself gives up on a route after 40 s."""
_ATTEMPTS = 4
_RETRY_DELAY = (0.2, 1.0)
_BUFFER_PATIENCE = 10.0  # the word that a buffer is free again may be lost
_ORDINARY_BUFFERS = 3
_NORMAL_PRIORITY = 0

_FULL = {Status.NO_BUFFERS, Status.BUSY, Status.QUEUE_FULL}
_REJECTED = {Status.INVALID_REQUEST, Status.INVALID_PACKET, Status.NOT_PERMITTED, Status.BAD_PARAMETER, Status.TOO_LONG}
_GIVEN_UP = {Status.FAILED, Status.CHANNEL_ACCESS_FAILURE, Status.NO_ROUTE}
"""Any of these may also end the repeats of a frame that did arrive, and whose acknowledgement was lost."""


class Sender:
    def __init__(self, dialogue: Dialogue, *, has_radio: bool) -> None:
        self._dialogue = dialogue
        self._has_radio = has_radio
        self._ordinary = asyncio.Semaphore(_ORDINARY_BUFFERS)
        self._large = asyncio.Semaphore()
        self._handles = itertools.count(random.getrandbits(8))
        self._in_use: set[int] = set()
        self._free = int(Buffer.SMALL | Buffer.MEDIUM | Buffer.LARGE)
        self._freed = asyncio.Event()
        self._missed_acks: int | None = None

    def buffers_free(self, kinds: int) -> None:
        self._free = kinds
        self._freed.set()

    async def poll(self) -> None:
        self._missed_acks = await self._dialogue.get_number(Mac.NO_ACK)

    async def send(
        self,
        packet: bytes,
        before_sending: Callable[[], None],
        address: int | None = None,
        no_route: Callable[[], None] = lambda: None,
    ) -> bool:
        """Whether the first hop acknowledged it, which is all that the modem knows. Raises NotSent."""
        fitting = sum(kind.value for kind, size in BUFFER_SIZES.items() if len(packet) <= size)
        async with self._large if fitting == Buffer.LARGE else self._ordinary:
            now, attempt = asyncio.get_running_loop().time, 0
            deadline = now() + DATA_CONFIRM_TIMEOUT  # whatever holds the buffers now is done by then
            while True:
                await self._await_buffer(fitting)
                missed_acks = self._missed_acks
                code = await self._request(packet, before_sending, address)
                if code == Status.NO_ROUTE:
                    no_route()
                if code is None or code not in _FULL | _REJECTED | _GIVEN_UP:
                    return code == Status.SUCCESS
                if code in _GIVEN_UP and not await self._all_acknowledged_since(missed_acks):
                    return False
                attempt += code not in _FULL
                if code in _REJECTED or code == Status.NO_ROUTE or attempt == _ATTEMPTS or now() >= deadline:
                    raise NotSent(f"the modem says {plain(Status(code))}")
                await asyncio.sleep((1 + attempt) * random.uniform(*_RETRY_DELAY))

    async def _request(self, packet: bytes, before_sending: Callable[[], None], address: int | None) -> int | None:
        handle = next(number & 0xFF for number in self._handles if number & 0xFF not in self._in_use)
        self._in_use.add(handle)
        try:
            confirm = await self._dialogue.ask(
                m.DataRequest(handle, True, _NORMAL_PRIORITY, packet),
                m.DataConfirm,
                lambda each: each.handle == handle,
                timeout=DATA_CONFIRM_TIMEOUT,
                lane=asyncio.Semaphore(),  # it has had its turn
                before_sending=before_sending,
                peer=address,
            )
        finally:
            self._in_use.remove(handle)
        return confirm.status if confirm else None

    async def _await_buffer(self, fitting: int) -> None:
        if self._free & fitting:
            return
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_BUFFER_PATIENCE):
                while not self._free & fitting:
                    self._freed.clear()
                    await self._freed.wait()
        self._free |= fitting

    async def _all_acknowledged_since(self, missed_acks: int | None) -> bool:
        """The counter is of the power line only, so with a radio there is no telling."""
        if self._has_radio:
            return False
        try:
            await self.poll()
        except (NotSent, Unusable):
            return False
        return missed_acks is not None and missed_acks == self._missed_acks
