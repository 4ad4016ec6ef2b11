"""Values that configuration files and commands give as text. Each parser's ValueError says how to write it."""

import ipaddress
import re
from datetime import UTC, timedelta, timezone, tzinfo
from typing import NamedTuple
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

Network = ipaddress.IPv4Network | ipaddress.IPv6Network

DAY = 86400
MEGABYTE = 1024 * 1024

_SECONDS = {"s": 1, "m": 60, "min": 60, "h": 3600, "d": DAY, "mo": 61 * DAY // 2}
_ENDPOINT = re.compile(
    r"(?:\[([0-9A-Fa-f:.]+(?:%[\w.-]+)?)\]|((?:[\w-]{1,63}\.)*[\w-]{1,63}\.?))(?::(\d{1,5}))?", re.ASCII
)
_PLACEHOLDER = re.compile(r"\{name(?:\[(-?\d+)?:(-?\d+)?\])?\}|\{\{|\}\}")


class Endpoint(NamedTuple):
    host: str
    port: int

    @classmethod
    def parse(cls, text: str, default_port: int) -> "Endpoint":
        match = _ENDPOINT.fullmatch(text.strip())
        if not match or text.strip().isdigit():
            raise ValueError(f"write it as HOST:PORT, such as 127.0.0.1:{default_port} or [::1]:{default_port}")
        port = int(match[3] or default_port)
        if port > 65535:
            raise ValueError(f"the port must be at most 65535, not {port}")
        return cls(match[1] or match[2].lower(), port)

    @property
    def is_loopback(self) -> bool:
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return self.host == "localhost"

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def network(text: str) -> Network:
    try:
        return ipaddress.ip_network(text.strip(), strict=False)
    except ValueError:
        raise ValueError(f"{text!r} is not an IP address or network, such as 192.0.2.7 or 192.0.2.0/24") from None


def zone(text: str) -> tzinfo:
    """A zone's name, or a fixed offset such as UTC+01:00."""
    if match := re.fullmatch(r"UTC(?:([+-])(0?\d|1[0-4])(?::([0-5]\d))?)?", text.strip().upper()):
        offset = timedelta(hours=int(match[2] or 0), minutes=int(match[3] or 0))
        return timezone(-offset if match[1] == "-" else offset) if offset else UTC
    try:
        return ZoneInfo(text.strip())
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise ValueError(f"{text!r} is not a time zone; write it like Europe/Warsaw, UTC or UTC+01:00") from None


def duration(text: str) -> int:
    """In seconds. A month has 30.5 days."""
    match = re.fullmatch(r"(\d{1,6}) ?(s|m|min|h|d|mo)", text.strip().lower(), re.ASCII)
    if not match or not 0 < int(match[1]) * _SECONDS[match[2]] <= 50 * 366 * DAY:
        raise ValueError(f"{text!r} is not a length of time; write it like 30s, 15m, 6h, 63d or 13mo")
    return int(match[1]) * _SECONDS[match[2]]


def mac_address(text: str, size: int = 6) -> bytes:
    digits = re.sub(r"[\s:.-]", "", text)
    if not re.fullmatch(r"[0-9A-Fa-f]+", digits) or len(digits) != 2 * size or not int(digits, 16):
        raise ValueError(f"{text!r} is not a MAC address; write {size} bytes like 02{':00' * (size - 2)}:01")
    return bytes.fromhex(digits)


def system_title(text: str) -> bytes:
    if re.fullmatch(r"[0-9A-Fa-f]{16}", digits := re.sub(r"[\s:-]", "", text)):
        return bytes.fromhex(digits)
    if re.fullmatch(r"[!-~]{8}", text.strip()):
        return text.strip().encode()
    raise ValueError("a system title has 8 bytes; write 16 hex digits, or 8 characters such as DCU00001")


def password(text: str) -> bytes:
    if not 1 <= len(text.encode()) <= 64:
        raise ValueError("a password has 1 to 64 bytes; leave the line out for none")
    return text.encode()


class PasswordTemplate:
    """A password made from a meter's name: {name} is all of it, and {name[3:8]} a slice as Python counts."""

    def __init__(self, text: str) -> None:
        password(text)
        if re.search("[{}]", _PLACEHOLDER.sub("", text)):
            raise ValueError("only {name} and slices such as {name[-8:]} may stand in braces; write {{ for a brace")
        self._text = text

    def for_meter(self, name: bytes) -> bytes:
        def fill(match: re.Match[str]) -> str:
            if match[0] in ("{{", "}}"):
                return match[0][0]
            start, end = (None if bound is None else int(bound) for bound in match.groups())
            return name[start:end].decode("ascii", "surrogateescape")

        return _PLACEHOLDER.sub(fill, self._text).encode("utf-8", "surrogateescape")
