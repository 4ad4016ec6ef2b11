"""A head-end's receiver of deliveries, which drops repeats by the rule in docs/delivery.md."""

import asyncio
import hashlib
import secrets
import socket
import struct
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from dcu.delivery.payload import Kind
from dcu.dlms import apdu, axdr
from dcu.dlms.ciphering import Protection
from dcu.dlms.cursor import DecodeError
from dcu.dlms.data import Data, TypeMismatch
from dcu.dlms.notifications import DataNotification, DataNotificationConfirm
from dcu.dlms.obis import Obis
from dcu.dlms.security import Context, Insecure, Keys
from dcu.dlms.selection import Column
from dcu.dlms.units import ScalerUnit
from dcu.dlms.wrapper import Unwrapper, Wrapped
from dcu.events.content import content_of
from dcu.profiles.layout import Layout

_MOST_REMEMBERED = 1_000_000
_MOST_PARTS = 8192


class Rows(NamedTuple):
    concentrator: bytes
    meter: bytes
    task: str
    obis: Obis
    layout: Layout
    new: list[Data]
    repeats: int


class Alarm(NamedTuple):
    concentrator: bytes
    meter: bytes
    number: int
    time: Data
    reason: str
    status: int
    comment: bytes
    content: Data
    is_repeat: bool


class Receiver:
    """It keeps nothing but digests, in memory."""

    def __init__(self, keys: Keys, on_delivery: Callable[[Rows | Alarm], None], on_trouble: Callable[[str], None]):
        self._context = Context(keys, Protection.BOTH, b"LAB" + secrets.token_bytes(5), int, general=True)
        self._on_delivery = on_delivery
        self._on_trouble = on_trouble
        self._seen: set[bytes] = set()

    async def serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        """Only a connection that was read to its end is closed in good order, since that may count as a receipt."""
        unwrapper, parts = Unwrapper(), list[bytes]()
        try:
            while received := await reader.read(4096):
                for wrapped in unwrapper.feed(received):
                    if answer := self._take(wrapped.apdu, parts):
                        writer.write(Wrapped(wrapped.destination, wrapped.source, answer).encode())
                await writer.drain()
            writer.close()
        except (DecodeError, TypeMismatch, Insecure) as error:
            self._on_trouble(f"a message is refused: {error}")
        except (OSError, asyncio.CancelledError):
            pass
        finally:
            if not writer.is_closing():
                reset(writer)

    def _take(self, raw: bytes, parts: list[bytes]) -> bytes | None:
        opened = self._context.open(raw)
        if not isinstance(message := apdu.decode(opened.plain), DataNotification):
            raise TypeMismatch("it is not a data notification")
        self._unpack(message.body, parts)
        if not message.is_confirmed:
            return None
        # The push's own counter rises, and outlasts us. Our title keeps the nonces apart.
        context = replace(self._context, next_counter=lambda: opened.counter or 0)
        return context.seal(DataNotificationConfirm(message.invoke, None).encode())

    def _unpack(self, body: bytes, parts: list[bytes]) -> None:
        kind, sender, *fields = axdr.decode(body).as_fields(6, 9, 10)
        match kind.as_int(), fields:
            case Kind.ROWS, [meter, task, obis, period, columns, scalers, rows, twins]:
                units = (ScalerUnit.from_data(one) if one.value else None for one in scalers.as_array())
                layout = Layout(period.as_int(), tuple(map(Column.from_data, columns.as_array())), tuple(units))
                every = rows.as_array()
                numbers = [twin.as_int() for twin in twins.as_array()] or [0] * len(every)
                new = [row for row, n in zip(every, numbers, strict=False) if self._is_new(sender, meter, obis, row, n)]
                who = sender.as_bytes(), meter.as_bytes(), task.as_bytes().decode(errors="replace")
                self._on_delivery(
                    Rows(*who, Obis(*obis.as_bytes()[:6].ljust(6, b"\xff")), layout, new, len(every) - len(new))
                )
            case Kind.ALARM, [meter, number, time, reason, status, comment, data]:
                word = reason.as_bytes().decode(errors="replace")
                which = sender.as_bytes(), meter.as_bytes(), number.as_int(), time, word, status.as_int()
                is_repeat = bool(number.value) and not self._is_new(sender, number)
                self._on_delivery(Alarm(*which, comment.as_bytes(), content_of(word, data), is_repeat))
            case Kind.PART, [_, number, count, part]:
                parts[number.as_int(1, _MOST_PARTS) - 1 :] = [part.as_bytes()]
                if number == count:
                    self._unpack(b"".join(parts), [])
            case _:
                raise TypeMismatch("it is not a delivery")

    def _is_new(self, *identity: object) -> bool:
        if (digest := hashlib.sha256(repr(identity).encode()).digest()[:12]) in self._seen:
            return False
        if len(self._seen) >= _MOST_REMEMBERED:
            self._seen.clear()
        self._seen.add(digest)
        return True


def reset(writer: asyncio.StreamWriter) -> None:
    """Closing, and even aborting, would send a FIN if nothing is unread."""
    writer.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    writer.transport.abort()
