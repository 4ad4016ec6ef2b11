"""The G3 modem's transmit buffers, which data shares with the bootstrap server's messages."""

import contextlib
from collections.abc import Callable, Iterator

from plc.emulator.g3_figures import Tables
from plc.g3.messages import BuffersFree, Message
from plc.g3.numbers import BUFFER_SIZES, Buffer


class Buffers:
    def __init__(self, tables: Tables, emit: Callable[[Message], None]) -> None:
        self._emit = emit
        self._free = {
            Buffer.SMALL: tables.small_buffers,
            Buffer.MEDIUM: tables.medium_buffers,
            Buffer.LARGE: tables.large_buffers,
        }

    @contextlib.contextmanager
    def hold(self, size: int) -> Iterator[bool]:
        """Takes the smallest free one that fits, and says whether there was any."""
        kind = next((kind for kind, free in self._free.items() if free and size <= BUFFER_SIZES[kind]), None)
        self._change(kind, -1)
        try:
            yield kind is not None
        finally:
            self._change(kind, +1)

    def _change(self, kind: Buffer | None, by: int) -> None:
        if kind is not None:
            before = self._free[kind]
            self._free[kind] += by
            if not before or not self._free[kind]:
                self._emit(BuffersFree(sum(each.value for each, free in self._free.items() if free)))
