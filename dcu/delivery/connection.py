"""One connection to the head-end, and the evidence that it gives of what has arrived."""

import asyncio
import fcntl
import secrets
import struct
import termios
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from dcu.clock import Clock
from dcu.delivery.parcel import Parcel
from dcu.delivery.payload import CLIENT, SOURCE
from dcu.dlms import apdu
from dcu.dlms.cursor import DecodeError
from dcu.dlms.notifications import CONFIRMED_NOTIFICATION, DataNotification, DataNotificationConfirm
from dcu.dlms.security import Insecure
from dcu.dlms.timestamp import DateTime
from dcu.dlms.wrapper import Unwrapper, Wrapped
from dcu.security.own_keys import OwnKeys
from dcu.tcp import describe

_IDS = 1 << 24
_HIGH_PRIORITY = 1 << 31
_CONFIRMED_WINDOW, _BATCH = 16 * 1024, 32 * 1024
_LAST_ACKNOWLEDGEMENT = 0.2


class Broken(Exception):
    """Says why, in words for the operator."""


class _Sent(NamedTuple):
    parcel: Parcel
    unconfirmed: set[int]
    size: int


class Connection:
    def __init__(
        self,
        writer: asyncio.StreamWriter,
        keys: OwnKeys,
        clock: Clock,
        on_receipt: Callable[[Parcel], None],
        *,
        confirm: bool,
    ) -> None:
        self._writer = writer
        self._keys = keys
        self._clock = clock
        self._on_receipt = on_receipt
        self._confirm = confirm
        self._sent: deque[_Sent] = deque()
        self._id = secrets.randbelow(_IDS)
        self._has_finished = False
        self._ended = asyncio.Event()
        self.failure: str | None = None
        self.receipts = 0
        self.progress_at = asyncio.get_running_loop().time()

    @property
    def awaits_receipt(self) -> bool:
        return bool(self._sent)

    @property
    def fullness(self) -> float:
        """From 1 on, more rows would only stand in the way of an alarm, or be wasted on one who never confirms."""
        share = sum(sent.size for sent in self._sent) / (_CONFIRMED_WINDOW if self._confirm else _BATCH)
        return max(share, 1) if self._confirm and self._sent and not self.receipts else share

    async def send(self, parcel: Parcel) -> None:
        """Raises what OwnKeys.seal_push does."""
        if not self._sent:
            self.progress_at = asyncio.get_running_loop().time()
        ids = [(self._id + step) % _IDS for step in range(len(parcel.bodies))]
        self._id += len(ids)
        self._sent.append(_Sent(parcel, set(ids), sum(map(len, parcel.bodies))))
        flags = CONFIRMED_NOTIFICATION * self._confirm | _HIGH_PRIORITY * parcel.is_alarm
        for number, body in zip(ids, parcel.bodies, strict=True):
            plain = DataNotification(flags | number, DateTime.at(self._clock.now()).encode(), body).encode()
            sealed = await self._keys.seal_push(plain)
            if not self._writer.is_closing():
                self._writer.write(Wrapped(SOURCE, CLIENT, sealed).encode())

    async def listen(self, reader: asyncio.StreamReader) -> None:
        """Ends when the connection does. Whatever is not a confirmation shows that something is amiss over there."""
        unwrapper = Unwrapper()
        try:
            while received := await reader.read(4096):
                for wrapped in unwrapper.feed(received):
                    self._take(apdu.decode(self._keys.open_confirm(wrapped.apdu)))
                if not self._confirm:
                    raise Broken("it answers, though nothing asks it to; if it can confirm, set delivery.confirm")
                await asyncio.sleep(0)
            if not self._has_finished:
                raise Broken("it hung up" + (" without confirming; check its keys" if self._confirm else " early"))
        except OSError as error:
            self.failure = describe(error)
        except DecodeError:
            self.failure = "its answer is not DLMS; check the port"
        except Insecure as error:
            self.failure = f"its answer is refused, since {error}"
        except Broken as error:
            self.failure = str(error)
        self._ended.set()

    async def finish(self) -> None:
        """Without confirmations: ends our half, and waits for the head-end to end its own. Raises Broken and OSError.

        A program that closes a socket with data unread resets the connection. So a FIN that follows ours shows that
        it has read everything, unless the two crossed, and then our last bytes are never acknowledged.
        """
        self._has_finished = True
        if not self.failure:
            self._writer.write_eof()
        await self._ended.wait()
        if not self.failure and self._unacknowledged():
            await asyncio.sleep(_LAST_ACKNOWLEDGEMENT)
            self.failure = "it hung up early" if self._unacknowledged() else None
        if self.failure:
            raise Broken(self.failure)
        while self._sent:
            self._receipt()

    def close(self) -> None:
        if self._writer.transport.get_write_buffer_size():
            self._writer.transport.abort()
        self._writer.close()
        while self._sent:
            self._sent.popleft().parcel.end(False)

    def _take(self, message: apdu.Apdu) -> None:
        if not isinstance(message, DataNotificationConfirm):
            raise Broken("its answer is not a confirmation")
        for sent in self._sent:
            sent.unconfirmed.discard(message.invoke % _IDS)
        while self._sent and not self._sent[0].unconfirmed:
            self._receipt()

    def _receipt(self) -> None:
        parcel = self._sent.popleft().parcel
        self.receipts += 1
        self.progress_at = asyncio.get_running_loop().time()
        parcel.end(True)
        self._on_receipt(parcel)

    def _unacknowledged(self) -> bool:
        if self._writer.is_closing() or self._writer.transport.get_write_buffer_size():
            return True
        queued = fcntl.ioctl(self._writer.get_extra_info("socket").fileno(), termios.TIOCOUTQ, bytes(4))
        return bool(struct.unpack("i", queued)[0])
