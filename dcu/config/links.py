"""The settings of the modem and of wired meters."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, TypeVar

from dcu.config import values
from dcu.config.toml import ConfigError, Table
from dcu.config.values import Endpoint
from dcu.dlms import wrapper
from dcu.dlms.hdlc.frames import Address
from dcu.dlms.hdlc.parameters import INFORMATION_SIZES
from dcu.iec21.messages import MAX_ADDRESS, SPEEDS
from plc.g3.options import Band, G3Options
from plc.prime.options import PrimeOptions

Options = TypeVar("Options", PrimeOptions, G3Options)

MODEM_BAUD = 115200
_DLMS_KEYS = ("client", "password", "server")
_SIGN_ON_KEYS = ("switch_speed", "parity")
_MODE_E_KEYS = ("device_address", *_SIGN_ON_KEYS)
_KEYS = {
    "tcp": _DLMS_KEYS,
    "hdlc": (*_DLMS_KEYS, "address", "address_size", "baud", "frame_size", "llc_twice", "sign_on", *_MODE_E_KEYS),
    "iec": ("address", "baud", "serial", *_SIGN_ON_KEYS),
}
"""By the protocol in the url."""
_SCHEMES = ("tcp", "hdlc", "hdlc+tcp", "iec", "iec+tcp")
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
class SignOnSettings:
    """Of IEC 62056-21."""

    address: str
    """Empty for whichever meter is there."""
    baud: int
    switch_speed: bool
    parity: bool
    serial: str | None = None
    """In place of the one in the readout."""

    def __str__(self) -> str:
        framing, switching = "7E1" if self.parity else "8N1", ", then at the meter's speed" * self.switch_speed
        return f"sign-on to {self.address or 'any address'} at {self.baud} bit/s {framing}{switching}"


@dataclass(frozen=True, slots=True)
class WiredSettings:
    port: Endpoint | str
    """A TCP port, or a serial one."""
    server: int = 1
    client: int | None = None
    password: bytes | None = field(default=None, repr=False)
    family: str | None = None
    hdlc: HdlcSettings | None = None
    sign_on: SignOnSettings | None = None
    """With `hdlc` it is mode E, and without it a mode C readout."""

    @property
    def protocol(self) -> str:
        return "hdlc" if self.hdlc else "iec" if self.sign_on else "tcp"

    @property
    def url(self) -> str:
        is_served = self.protocol != "tcp" and not isinstance(self.port, str)
        return f"{self.protocol}{'+tcp' * is_served}://{self.port}"

    @property
    def location(self) -> str:
        return f"{self.url}/{self.hdlc.address if self.hdlc else self.sign_on.address if self.sign_on else self.server}"

    @property
    def baud(self) -> int:
        """At which a talk on its bus begins."""
        line = self.sign_on or self.hdlc
        assert line is not None
        return line.baud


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
        table.only("url", "family", *dict.fromkeys(key for keys in _KEYS.values() for key in keys))
        table.require("url", '"tcp://192.0.2.10:4059"')
        port, protocol = table.value("url", _url, "")
        if port == modem_port:
            raise table.error("url", "this is the modem's port")
        for key in (key for key in table.names() if key not in ("url", "family", *_KEYS[protocol])):
            starts = (f"{scheme}://" for scheme in _SCHEMES if key in _KEYS[scheme.removesuffix("+tcp")])
            raise table.error(key, f"only for a url that starts with {' or '.join(starts)}")
        is_hdlc = protocol == "hdlc"
        server = table.number("server", 1, 1, 0x3FFD if is_hdlc else 0xFFFF)
        entry = WiredSettings(
            port,
            server,
            table.optional_number("client", 1, 0x7E if is_hdlc else 0xFFFF),
            table.optional("password", values.password),
            table.get("family", str),
            _hdlc(table, server) if is_hdlc else None,
            _sign_on(table, "address", port) if protocol == "iec" else _mode_e(table, port),
        )
        for other in entries:
            _check_neighbours(table, entry, other)
        entries.append(entry)
    return tuple(entries)


def _check_neighbours(table: Table, entry: WiredSettings, other: WiredSettings) -> None:
    if entry.port == other.port and "tcp" not in (entry.protocol, other.protocol):
        if entry.hdlc and other.hdlc and (entry.hdlc.address.physical is None) != (other.hdlc.address.physical is None):
            raise table.error("address", "every meter on a shared bus needs one")
        # A serial server has one speed, but a port of our own is set anew for each sign-on.
        is_set_anew = isinstance(entry.port, str) and (entry.sign_on or other.sign_on)
        if entry.baud != other.baud and not is_set_anew:
            raise table.error("baud", f"an earlier block gives this bus {other.baud}; all must agree")
        if entry.sign_on and other.sign_on and entry.location != other.location:
            key, addresses = (
                "device_address" if entry.hdlc else "address",
                (entry.sign_on.address, other.sign_on.address),
            )
            if not all(addresses):
                raise table.error(key, "every meter on a shared bus needs one")
            if len({address.lstrip("0") for address in addresses}) == 1:  # meters ignore leading zeros
                raise table.error(key, "an earlier block on this bus has the same; give each meter its own")
    if entry.location == other.location:
        advice = "remove one" if entry.protocol == "tcp" else "give each its own address"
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


def _mode_e(table: Table, port: Endpoint | str) -> SignOnSettings | None:
    if table.choice("sign_on", ("none", "mode-e"), "none") == "mode-e":
        return _sign_on(table, "device_address", port)
    for key in set(_MODE_E_KEYS) & set(table.names()):
        raise table.error(key, 'only with sign_on = "mode-e"')
    return None


def _sign_on(table: Table, address_key: str, port: Endpoint | str) -> SignOnSettings:
    baud, switch_speed = table.number("baud", SPEEDS[0], 1, 10**7), table.flag("switch_speed", isinstance(port, str))
    if baud not in SPEEDS:
        raise table.error("baud", f"must be one of {', '.join(map(str, SPEEDS))}")
    if switch_speed and not isinstance(port, str):
        raise table.error("switch_speed", "a serial server cannot be told to; give its speed as baud")
    parity = table.choice("parity", ("even", "none"), "even") == "even"
    return SignOnSettings(_label(table, address_key) or "", baud, switch_speed, parity, _label(table, "serial"))


def _label(table: Table, key: str) -> str | None:
    """It is text, but mostly digits, which people write without quotes."""
    try:
        number = table.get(key, int)
    except ConfigError:
        text = table.get(key, str)
    else:
        text = None if number is None else str(number)
    if text is not None and not re.fullmatch(rf"[0-9A-Za-z][0-9A-Za-z ]{{0,{MAX_ADDRESS - 1}}}", text.strip()):
        raise table.error(key, f"must be 1 to {MAX_ADDRESS} letters and digits, in quotes")
    return text and text.strip()


def _url(text: str) -> tuple[Endpoint | str, str]:
    """The port, and the protocol that is spoken on it."""
    scheme, separator, rest = text.strip().partition("://")
    scheme = scheme.lower()
    if separator and scheme in ("hdlc", "iec") and rest.startswith("/") and rest.isprintable() and "?" not in rest:
        return rest, scheme
    if "@" in text:
        raise ValueError("must not hold a user or password; use the settings client and password")
    if not separator or scheme not in ("tcp", "hdlc+tcp", "iec+tcp"):
        raise ValueError(
            "write it as tcp://HOST:PORT, hdlc:///dev/ttyS2 or hdlc+tcp://HOST:PORT; "
            "or for IEC 62056-21, iec:///dev/ttyS3 or iec+tcp://HOST:PORT"
        )
    endpoint = Endpoint.parse(rest.removesuffix("/"), wrapper.DEFAULT_PORT)
    if not endpoint.port:
        raise ValueError("the port must be from 1 to 65535")
    return endpoint, scheme.removesuffix("+tcp")
