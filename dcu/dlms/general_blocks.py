"""General block transfer: any APDU, ciphered or not, in numbered blocks that are acknowledged by windows."""

from collections import deque
from dataclasses import dataclass, field
from itertools import islice
from typing import ClassVar

from dcu.dlms.cursor import Cursor, DecodeError, counted
from dcu.dlms.services import MAX_MESSAGE, Block

_LAST, _STREAMING, _WINDOW = 0x80, 0x40, 0x3F
_HEADER = 9
_MAX_NUMBER = 0xFFFF


@dataclass(frozen=True, slots=True)
class GeneralBlock:
    TAG: ClassVar[int] = 0xE0

    last: bool
    streaming: bool
    """More blocks follow at once, so this one is not to be acknowledged."""
    window: int
    number: int
    acknowledged: int
    data: bytes = field(repr=False)

    def encode(self) -> bytes:
        control = _LAST * self.last | _STREAMING * self.streaming | self.window
        return bytes([self.TAG, control]) + self.number.to_bytes(2) + self.acknowledged.to_bytes(2) + counted(self.data)

    @classmethod
    def read(cls, cursor: Cursor) -> "GeneralBlock":
        _, control = cursor.take(2)
        flags = bool(control & _LAST), bool(control & _STREAMING), control & _WINDOW
        return cls(*flags, cursor.uint(2), cursor.uint(2), cursor.counted())


class BlockExchange:
    """One side's part in one request and its response. Client and server follow the same rules.

    Each side numbers its own blocks, and one with nothing to say sends an empty block to carry its acknowledgement.
    A block stays queued until it is acknowledged, so after a loss `burst` gives the same blocks again.
    """

    def __init__(self, max_pdu: int, window: int, *, nothing_to_send: bool = False, limit: int = MAX_MESSAGE) -> None:
        self._limit = limit
        self._room = max_pdu - _HEADER
        self._window = window
        self._peer_window = 1
        self._queue: deque[Block] = deque()
        self._numbered = 0
        self._finished = nothing_to_send
        self._received = bytearray()
        self._in_order = 0
        self._ahead: dict[int, GeneralBlock] = {}
        self.message: bytes | None = None
        """The other side's APDU, once it is whole."""

    def send(self, apdu: bytes) -> None:
        for start in range(0, len(apdu), self._room):
            self._enqueue(start + self._room >= len(apdu), apdu[start : start + self._room])
        self._finished = True

    def burst(self) -> list[GeneralBlock]:
        """The blocks to send now that it is our turn."""
        if not self._queue:
            self._enqueue(self._finished, b"")
        blocks = list(islice(self._queue, self._peer_window))
        window = min(self._ahead) - self._in_order - 1 if self._ahead else self._window
        return [
            GeneralBlock(block.last, block is not blocks[-1], window, block.number, self._in_order, block.data)
            for block in blocks
        ]

    def receive(self, block: GeneralBlock) -> bool:
        """Takes in a block, and says whether it was new."""
        if not self._in_order < block.number <= self._in_order + _WINDOW or block.number in self._ahead:
            return False
        self._peer_window = max(block.window, 1)
        while self._queue and self._queue[0].number <= block.acknowledged:
            self._queue.popleft()
        self._ahead[block.number] = block
        while following := self._ahead.pop(self._in_order + 1, None):
            self._in_order += 1
            self._received += following.data
            if len(self._received) > self._limit:
                raise DecodeError(f"the blocks add up to more than {self._limit} bytes")
            if following.last and self.message is None:
                self.message = bytes(self._received)
        return True

    def _enqueue(self, last: bool, data: bytes) -> None:
        if self._numbered == _MAX_NUMBER:
            raise DecodeError("the block numbers have run out")
        self._numbered += 1
        self._queue.append(Block(last, self._numbered, data))
