"""The settings of the modem and of wired meters."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, TypeVar

from dcu.config import values
from dcu.config.toml import Table
from dcu.config.values import Endpoint
from dcu.dlms import wrapper
from dcu.dlms.hdlc.frames import Address
from dcu.dlms.hdlc.parameters import INFORMATION_SIZES
from plc.g3.options import Band, G3Options
from plc.prime.options import PrimeOptions

Options = TypeVar("Options", PrimeOptions, G3Options)

MODEM_BAUD = 115200
_HDLC_KEYS = ("address", "address_size", "baud", "frame_size", "llc_twice")
_FLAGS = ("mac_bc", "compression_context", "rf_enabled")


@dataclass(frozen=True, slots=True)
class ModemSettings:
    port: str
    baud: int
    mac: bytes | None
    options: PrimeOptions | G3Options

    @property
    def kind(self) -> str:
        return "prime" if isinstance(self.options, PrimeOptions) else "g3"


@dataclass(frozen=True, slots=True)
class HdlcSettings:
    address: Address
    baud: int
    frame_size: int
    llc_twice: bool


@dataclass(frozen=True, slots=True)
class WiredSettings:
    port: Endpoint | str
    """A TCP port, or a serial one."""
    server: int = 1
    client: int | None = None
    password: bytes | None = field(default=None, repr=False)
    family: str | None = None
    hdlc: HdlcSettings | None = None

    @property
    def url(self) -> str:
        return f"{'hdlc' if isinstance(self.port, str) else 'hdlc+tcp' if self.hdlc else 'tcp'}://{self.port}"

    @property
    def location(self) -> str:
        return f"{self.url}/{self.hdlc.address if self.hdlc else self.server}"


def modem(table: Table, place: Callable[[str], Path]) -> ModemSettings | None:
    """The sections of both kinds may stay in the file, so that one line chooses."""
    table.only("kind", "port", "baud", "mac", "prime", "g3")
    if "port" in table.names():
        table.require("kind", '"prime"')
    kind = table.choice("kind", ("none", "prime", "g3"), "none")
    baud, mac = table.number("baud", MODEM_BAUD, 1200, 4_000_000), table.optional("mac", values.mac_address)
    prime, g3 = _options(table.section("prime"), PrimeOptions), _options(table.section("g3"), G3Options)
    if kind == "none":
        return None
    table.require("port", '"/dev/ttyS1"')
    return ModemSettings(str(table.value("port", place, "")), baud, mac, prime if kind == "prime" else g3)


def _options(table: Table, kind: type[Options]) -> Options:
    given: dict[str, Any] = {}
    for key in table.only(*(each.name for each in fields(kind))).names():
        if key == "band":
            given[key] = Band(table.choice(key, list(Band), ""))
        elif key == "tone_mask":
            given[key] = table.optional(key, _hex)
        else:
            given[key] = table.get(key, bool if key in _FLAGS else int)
    try:
        return kind(**given)
    except ValueError as error:
        raise table.error(*str(error).split(" ", 1)) from None


def _hex(text: str) -> bytes:
    try:
        return bytes.fromhex(text.replace(":", " "))
    except ValueError:
        raise ValueError("must be pairs of hex digits") from None


def wired(tables: list[Table], modem_port: str | None) -> tuple[WiredSettings, ...]:
    entries: list[WiredSettings] = []
    for table in tables:
        table.only("url", "client", "password", "server", "family", *_HDLC_KEYS)
        table.require("url", '"tcp://192.0.2.10:4059"')
        port, is_hdlc = table.value("url", _url, "")
        if port == modem_port:
            raise table.error("url", "this is the modem's port")
        for key in () if is_hdlc else set(_HDLC_KEYS) & set(table.names()):
            raise table.error(key, "only for a url that starts with hdlc:// or hdlc+tcp://")
        server = table.number("server", 1, 1, 0x3FFD if is_hdlc else 0xFFFF)
        entry = WiredSettings(
            port,
            server,
            table.optional_number("client", 1, 0x7E if is_hdlc else 0xFFFF),
            table.optional("password", values.password),
            table.get("family", str),
            _hdlc(table, server) if is_hdlc else None,
        )
        for other in entries:
            _check_neighbours(table, entry, other)
        entries.append(entry)
    return tuple(entries)


def _check_neighbours(table: Table, entry: WiredSettings, other: WiredSettings) -> None:
    if entry.hdlc and other.hdlc and entry.port == other.port:
        if (entry.hdlc.address.physical is None) != (other.hdlc.address.physical is None):
            raise table.error("address", "every meter on a shared bus needs one")
        if entry.hdlc.baud != other.hdlc.baud:
            raise table.error("baud", f"an earlier block gives this bus {other.hdlc.baud}; all must agree")
    if entry.location == other.location:
        advice = "give each its own address" if entry.hdlc else "remove one"
        raise table.error("url", f"an earlier [[wired]] block names the same meter; {advice}")


def _hdlc(table: Table, server: int) -> HdlcSettings:
    physical = table.optional_number("address", 1, 0x3FFD)
    try:
        address = Address(server, physical, table.number("address_size", 0, 1, 4))
    except ValueError:
        advice = "1 holds a server up to 127 alone, 2 also an address up to 127, and 4 larger ones"
        raise table.error("address_size", f"does not fit server and address: {advice}") from None
    frame_size = table.number("frame_size", 128, INFORMATION_SIZES[0], INFORMATION_SIZES[-1])
    return HdlcSettings(address, table.number("baud", 9600, 300, 921600), frame_size, table.flag("llc_twice", False))


def _url(text: str) -> tuple[Endpoint | str, bool]:
    """The port, and whether HDLC is spoken on it."""
    scheme, separator, rest = text.strip().partition("://")
    scheme = scheme.lower()
    if separator and scheme == "hdlc" and rest.startswith("/") and rest.isprintable() and "?" not in rest:
        return rest, True
    if "@" in text:
        raise ValueError("must not hold a user or password; use the settings client and password")
    if not separator or scheme not in ("tcp", "hdlc+tcp"):
        raise ValueError("write it as tcp://HOST:PORT, hdlc:///dev/ttyS2 or hdlc+tcp://HOST:PORT")
    endpoint = Endpoint.parse(rest.removesuffix("/"), wrapper.DEFAULT_PORT)
    if not endpoint.port:
        raise ValueError("the port must be from 1 to 65535")
    return endpoint, scheme != "tcp"
