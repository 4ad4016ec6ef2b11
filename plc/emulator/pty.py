"""The modem's end of a serial cable, as a pseudo-terminal."""

import asyncio
import contextlib
import os
import termios
import tty
from collections.abc import Callable
from pathlib import Path

_BITS_PER_BYTE = 10
_MAX_UNSENT = 256 * 1024
_SPEEDS = {code: int(name[1:]) for name, code in vars(termios).items() if name[0] == "B" and name[1:].isdigit()}


class Cable:
    """While plugged in, `path` is a link to the device that the host opens."""

    def __init__(self, path: Path, baud: int | None, on_bytes: Callable[[bytes], None]) -> None:
        """With no `baud`, bytes take no time."""
        self.path = path
        self._baud = baud
        self._on_bytes = on_bytes
        self._ends: tuple[int, int] | None = None
        self._unsent = bytearray()
        self._free_at = 0.0

    @property
    def host_baud(self) -> int | None:
        """The speed that the host has set its end to."""
        return _SPEEDS.get(termios.tcgetattr(self._ends[1])[5]) if self._ends else None

    def plug(self) -> None:
        if self._ends:
            return
        # We keep the host's end open too: otherwise ours reads as failed whenever no host is there.
        ours, hosts = self._ends = os.openpty()
        tty.setraw(hosts)
        os.set_blocking(ours, False)
        self.path.unlink(missing_ok=True)
        self.path.symlink_to(os.ttyname(hosts))
        asyncio.get_running_loop().add_reader(ours, self._read, ours)

    def unplug(self) -> None:
        if not self._ends:
            return
        loop = asyncio.get_running_loop()
        loop.remove_reader(self._ends[0])
        loop.remove_writer(self._ends[0])
        self.path.unlink(missing_ok=True)
        for end in self._ends:
            os.close(end)
        self._ends = None
        self._unsent.clear()

    def write(self, data: bytes) -> None:
        if self._baud is None:
            self._deliver(data)
            return
        loop = asyncio.get_running_loop()
        self._free_at = max(self._free_at, loop.time()) + len(data) * _BITS_PER_BYTE / self._baud
        loop.call_at(self._free_at, self._deliver, data)

    def _read(self, end: int) -> None:
        with contextlib.suppress(BlockingIOError):
            self._on_bytes(os.read(end, 4096))

    def _deliver(self, data: bytes) -> None:
        # There is no flow control: what the host does not take in time is lost.
        if self._ends and len(self._unsent) < _MAX_UNSENT:
            self._unsent += data
            self._flush(self._ends[0])

    def _flush(self, end: int) -> None:
        with contextlib.suppress(BlockingIOError):
            del self._unsent[: os.write(end, self._unsent)]
        if self._unsent:
            asyncio.get_running_loop().add_writer(end, self._flush, end)
        else:
            asyncio.get_running_loop().remove_writer(end)
