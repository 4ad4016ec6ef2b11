"""One contact, as the kernel shows it: a key or switch of an input device, or a line of a GPIO chip."""

import errno
import fcntl
import os
import stat
import struct
from typing import Protocol

from dcu.config.host import InputSettings

# linux/input.h
INPUT_EVENT = struct.Struct("LLHHi")
EV_SYN, EV_KEY, EV_SW = 0, 1, 5
SYN_REPORT, SYN_DROPPED = 0, 3
STATE_SIZE = 96
EVIOCGKEY, EVIOCGSW = (0x80004500 | STATE_SIZE << 16 | number for number in (0x18, 0x1B))

# linux/gpio.h, version 2
LINE_REQUEST = struct.Struct("=I252x32sQ264xII20xi")  # first offset, consumer, flags, lines, buffer size, fd
LINE_VALUES = struct.Struct("=QQ")
LINE_EVENT = struct.Struct("=8xI36x")
GET_LINE = 0xC000B407 | LINE_REQUEST.size << 16
GET_VALUES = 0xC000B40E | LINE_VALUES.size << 16
INPUT_WITH_BOTH_EDGES = 1 << 2 | 1 << 4 | 1 << 5
RISING_EDGE = 1

_EVENTS_AT_ONCE = 64


class Device(Protocol):
    """Its methods raise OSError once it is gone."""

    descriptor: int

    def level(self) -> bool | None:
        """None if it cannot be asked."""

    def changes(self) -> list[bool]:
        """The levels that it has had since the last call."""


def open_device(settings: InputSettings) -> Device:
    """The caller closes its descriptor. Raises OSError."""
    descriptor = os.open(settings.device, os.O_RDONLY | os.O_NONBLOCK | os.O_NOCTTY)
    if settings.kind != "line":
        return _InputEvents(descriptor, settings)
    try:
        request = bytearray(LINE_REQUEST.pack(settings.number, b"dcu-gateway", INPUT_WITH_BOTH_EDGES, 1, 0, 0))
        fcntl.ioctl(descriptor, GET_LINE, request)
    finally:
        os.close(descriptor)
    return _GpioLine(LINE_REQUEST.unpack(request)[-1])


def _read(descriptor: int, size: int) -> bytes:
    try:
        if raw := os.read(descriptor, _EVENTS_AT_ONCE * size):
            return raw
    except BlockingIOError:
        return b""
    raise OSError(errno.ENODEV, "It has been closed")


class _InputEvents:
    def __init__(self, descriptor: int, settings: InputSettings) -> None:
        self.descriptor = descriptor
        self._type, self._query = (EV_KEY, EVIOCGKEY) if settings.kind == "key" else (EV_SW, EVIOCGSW)
        self._code = settings.number
        self._rest = b""
        self._has_overrun = False

    def level(self) -> bool | None:
        if stat.S_ISFIFO(os.fstat(self.descriptor).st_mode):
            return None
        fcntl.ioctl(self.descriptor, self._query, bits := bytearray(STATE_SIZE))
        return bool(int.from_bytes(bits, "little") >> self._code & 1)

    def changes(self) -> list[bool]:
        raw = self._rest + _read(self.descriptor, INPUT_EVENT.size)
        whole = len(raw) - len(raw) % INPUT_EVENT.size
        self._rest = raw[whole:]
        levels: list[bool | None] = []
        for _, _, kind, code, value in INPUT_EVENT.iter_unpack(raw[:whole]):
            if (kind, code) == (EV_SYN, SYN_DROPPED):
                self._has_overrun = True
            elif self._has_overrun:
                if (kind, code) == (EV_SYN, SYN_REPORT):
                    self._has_overrun = False
                    levels.append(self.level())
            elif (kind, code) == (self._type, self._code):
                levels.append(bool(value))
        return [level for level in levels if level is not None]


class _GpioLine:
    def __init__(self, descriptor: int) -> None:
        self.descriptor = descriptor
        os.set_blocking(descriptor, False)

    def level(self) -> bool:
        fcntl.ioctl(self.descriptor, GET_VALUES, line := bytearray(LINE_VALUES.pack(0, 1)))
        return bool(LINE_VALUES.unpack(line)[0] & 1)

    def changes(self) -> list[bool]:
        return [edge == RISING_EDGE for (edge,) in LINE_EVENT.iter_unpack(_read(self.descriptor, LINE_EVENT.size))]
