"""OBIS codes, the names of COSEM objects."""

import re
from typing import NamedTuple

from dcu.dlms.data import TypeMismatch

_SPELLINGS = [
    re.compile(pattern, re.ASCII)
    for pattern in (
        r"(\d+)-(\d+):(\d+)\.(\d+)\.(\d+)(?:[.*&](\d+))?",
        r"(\d+)[.-](\d+)[.:-](\d+)[.-](\d+)[.-](\d+)(?:[.*-](\d+))?",
        r"()()(\d+)\.(\d+)\.(\d+)(?:\*(\d+))?",
    )
]
_DEFAULTS = (1, 0, 0, 0, 0, 255)


class Obis(NamedTuple):
    """Six numbers; `bytes(obis)` is the logical name."""

    a: int
    b: int
    c: int
    d: int
    e: int
    f: int = 255

    @classmethod
    def parse(cls, text: str) -> "Obis":
        """Reads 1-0:1.8.0*255, 1-0:1.8.0, 1.0.1.8.0.255, 0100010800FF, or 1.8.0 for an electricity value."""
        compact = "".join(text.split())
        if re.fullmatch(r"[0-9A-Fa-f]{12}", compact):
            return cls(*bytes.fromhex(compact))
        for spelling in _SPELLINGS:
            if match := spelling.fullmatch(compact):
                numbers = [int(part) if part else usual for part, usual in zip(match.groups(), _DEFAULTS, strict=True)]
                if max(numbers) > 255:
                    raise ValueError(f"{text!r} is not an OBIS code: each of its numbers is at most 255")
                return cls(*numbers)
        raise ValueError(f"{text!r} is not an OBIS code: write it like 1-0:1.8.0 or 1.0.1.8.0.255")

    @classmethod
    def from_bytes(cls, raw: bytes) -> "Obis":
        if len(raw) != 6:
            raise TypeMismatch(f"a logical name has 6 bytes, not {len(raw)}")
        return cls(*raw)

    def __str__(self) -> str:
        return f"{self.a}-{self.b}:{self.c}.{self.d}.{self.e}.{self.f}"
