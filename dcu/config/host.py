"""The [host] section."""

import ipaddress
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import StrEnum, auto
from pathlib import Path

from dcu.config import values
from dcu.config.toml import Table
from dcu.config.values import Endpoint

NTP_PORT = 123
MOST_NTP_SERVERS = 8
PORTS = ("wan", "lan")
COVERS = ("top", "bottom")
POWER_FAIL = "power_fail"

_HIGHEST = {"key": 0x2FF, "switch": 0x3F, "line": 0xFFFF}
_HOST_NAME = re.compile(r"(?=.{1,253}\Z)([a-z0-9][a-z0-9-]*\.)*[a-z][a-z0-9-]*\.?")


class Mode(StrEnum):
    OFF = auto()
    HELPER = auto()
    SANDBOX = auto()


@dataclass(frozen=True, slots=True)
class InputSettings:
    device: Path
    kind: str
    """A key or a switch of an input device, or a line of a GPIO chip."""
    number: int
    inverted: bool
    debounce: float


@dataclass(frozen=True, slots=True)
class HostSettings:
    mode: Mode
    socket: Path
    interfaces: dict[str, str]
    """The machine's names for the WAN and the LAN port, where it has them."""
    undo_after: int
    announce: bool
    """Whether an address is probed for and announced by ARP, as RFC 5227 has it."""
    ntp_servers: tuple[str, ...]
    inputs: dict[str, InputSettings]
    device_id: str | None
    device_id_2: str | None
    device_name: str | None


def host(table: Table, place: Callable[[str], Path]) -> HostSettings:
    names = "device_id", "device_id_2", "device_name"
    table.only("mode", "socket", *PORTS, "undo_after", "announce", "ntp_servers", "inputs", *names)
    mode = Mode(table.choice("mode", list(Mode), Mode.OFF))
    interfaces = {port: name for port in PORTS if (name := table.optional(port, _interface))}
    if len(set(interfaces.values())) < len(interfaces):
        raise table.error("lan", "this is the WAN's interface; leave the line out if there is only one")
    undo_after = table.value("undo_after", values.duration, "10m")
    if undo_after > values.DAY:
        raise table.error("undo_after", "must be at most 24h")
    try:
        servers = tuple(ntp_list(table.values("ntp_servers", str, [])))
    except ValueError as error:
        raise table.error("ntp_servers", str(error)) from None
    inputs = table.section("inputs").only(*COVERS, POWER_FAIL)
    return HostSettings(
        mode,
        table.value("socket", place, "/run/dcu-gateway-helper.sock"),
        {port: port for port in PORTS} | interfaces if mode is Mode.SANDBOX else interfaces,
        undo_after,
        table.flag("announce", False),
        servers,
        {name: _input(inputs.section(name), place) for name in inputs.names()},
        table.optional("device_id", _label(48)),
        table.optional("device_id_2", _label(48)),
        table.optional("device_name", _label(16)),
    )


def ntp_endpoint(text: str) -> Endpoint:
    """An address or a name, perhaps with a port."""
    is_bare_ipv6 = text.count(":") > 1 and "[" not in text
    try:
        host, port = Endpoint.parse(f"[{text.strip()}]" if is_bare_ipv6 else text, NTP_PORT)
        if not _HOST_NAME.fullmatch(host):
            address = ipaddress.ip_address(host)
            host = "" if address.is_multicast or address.is_unspecified or "%" in host else str(address)
    except ValueError:
        host, port = "", 0
    if not (host and port) or host == "255.255.255.255":
        raise ValueError(f"{text[:80]!r} is not an NTP server; write it like 192.0.2.7 or ntp.example.net:123")
    return Endpoint(host, port)


def ntp_list(texts: Sequence[str]) -> list[str]:
    """Spelled as they were given, so that they read back the same."""
    if len(texts) > MOST_NTP_SERVERS:
        raise ValueError(f"give at most {MOST_NTP_SERVERS} NTP servers")
    for text in texts:
        ntp_endpoint(text)
    return [text.strip() for text in texts]


def _interface(text: str) -> str:
    if not re.fullmatch(r"[A-Za-z][\w.-]{0,14}", text.strip(), re.ASCII) or text.strip() == "lo":
        raise ValueError(f"{text!r} is not the name of a network interface, such as eth0; ip link lists them")
    return text.strip()


def _label(longest: int) -> Callable[[str], str]:
    def parse(text: str) -> str:
        if not re.fullmatch(rf"[ -~]{{1,{longest}}}", text.strip()):
            raise ValueError(f"give 1 to {longest} ASCII characters")
        return text.strip()

    return parse


def _input(table: Table, place: Callable[[str], Path]) -> InputSettings:
    table.only("device", *_HIGHEST, "inverted", "debounce_ms").require("device", '"/dev/gpiochip0"')
    kinds = [kind for kind in _HIGHEST if kind in table.names()]
    if len(kinds) != 1:
        raise table.error("device", "add one of key = N or switch = N for an input device, or line = N for a GPIO chip")
    return InputSettings(
        table.value("device", place, ""),
        kinds[0],
        table.number(kinds[0], 0, 0, _HIGHEST[kinds[0]]),
        table.flag("inverted", False),
        table.number("debounce_ms", 50, 0, 10_000) / 1000,
    )
