"""The daemon's configuration file."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import tzinfo
from functools import partial
from pathlib import Path

from dcu.config import collection, toml, values
from dcu.config.collection import ClockSettings, CollectionSettings
from dcu.config.toml import Table
from dcu.config.values import Endpoint, Network, PasswordTemplate
from dcu.dlms import wrapper
from dcu.events.reasons import Reason

DCSAP_PORT = 16000
TLS_PORT = 16001
_WEB_PORT = 8443


@dataclass(frozen=True, slots=True)
class TlsSettings:
    listen: Endpoint
    allow: tuple[Network, ...]
    certificate: Path
    key: Path
    ca: Path
    crl: Path | None


@dataclass(frozen=True, slots=True)
class DcsapSettings:
    listen: Endpoint
    allow: tuple[Network, ...]
    tls: TlsSettings | None
    reasons: dict[str, int]
    """Event numbers that replace the usual ones."""


@dataclass(frozen=True, slots=True)
class ModemSettings:
    port: str
    baud: int
    mac: bytes | None


@dataclass(frozen=True, slots=True)
class WiredSettings:
    endpoint: Endpoint
    server: int = 1
    client: int | None = None
    password: bytes | None = field(default=None, repr=False)
    family: str | None = None

    @property
    def location(self) -> str:
        return f"tcp://{self.endpoint}/{self.server}"


@dataclass(frozen=True, slots=True)
class Settings:
    path: Path
    state_dir: Path
    zone: tzinfo
    log_level: str
    dcsap: DcsapSettings
    web: Endpoint | None
    modem: ModemSettings | None
    wired: tuple[WiredSettings, ...]
    families_dir: Path | None
    passwords: dict[str, PasswordTemplate]
    collection: CollectionSettings
    clock: ClockSettings
    device_key: Path
    system_title: bytes | None
    written: dict[str, str] = field(repr=False, compare=False)


def load(path: Path) -> Settings:
    """Raises ConfigError."""
    sections = "dcsap", "web", "modem", "wired", "meters", "collection", "tasks", "retention", "clock"
    top = toml.read(path).only("state_dir", "timezone", "log_level", "device_key", *sections)
    top.require("state_dir", '"state", above the first [section]')
    place = partial(_path, path.absolute().parent)
    state_dir = top.value("state_dir", place, "")
    meters = top.section("meters").only("families_dir", "passwords", "system_title")
    passwords = meters.section("passwords")
    zone = top.value("timezone", values.zone, "UTC")
    return Settings(
        path,
        state_dir,
        zone,
        top.choice("log_level", ("debug", "info", "warning", "error"), "info"),
        _dcsap(top.section("dcsap"), place),
        top.section("web").only("listen").optional("listen", partial(Endpoint.parse, default_port=_WEB_PORT)),
        _modem(top.section("modem")),
        _wired(top.sections("wired")),
        meters.optional("families_dir", place),
        {family: passwords.value(family, PasswordTemplate, "") for family in passwords.names()},
        collection.collection(top, zone),
        collection.clock(top.section("clock")),
        top.optional("device_key", place) or state_dir / "device.key",
        meters.optional("system_title", values.system_title),
        top.flattened(),
    )


def _dcsap(table: Table, place: Callable[[str], Path]) -> DcsapSettings:
    table.only("listen", "allow", "tls", "reasons")
    tls = table.section("tls").only("listen", "allow", "certificate", "key", "ca", "crl")
    reasons = table.section("reasons").only(*Reason)
    return DcsapSettings(
        table.value("listen", partial(Endpoint.parse, default_port=DCSAP_PORT), "127.0.0.1"),
        table.values("allow", values.network, ["127.0.0.0/8", "::1"]),
        TlsSettings(
            tls.value("listen", partial(Endpoint.parse, default_port=TLS_PORT), "127.0.0.1"),
            tls.values("allow", values.network, ["0.0.0.0/0", "::/0"]),
            tls.value("certificate", place, "tls/dcu.pem"),
            tls.value("key", place, "tls/dcu.key"),
            tls.value("ca", place, "tls/ca.pem"),
            tls.optional("crl", place),
        )
        if "tls" in table.names()
        else None,
        {name: reasons.number(name, 0, 0, 255) for name in reasons.names()},
    )


def _path(folder: Path, text: str) -> Path:
    if not text.strip() or "\0" in text:
        raise ValueError("give a path")
    try:
        os.fsencode(text)
        return folder / Path(text.strip()).expanduser()
    except UnicodeEncodeError:
        raise ValueError("the path has letters that this locale cannot spell; set LANG=C.UTF-8") from None
    except RuntimeError:
        raise ValueError(f"{text!r} starts at a home folder that does not exist; give the whole path") from None


def _modem(table: Table) -> ModemSettings | None:
    table.only("kind", "port", "baud", "mac")
    if "port" in table.names():
        table.require("kind", '"prime"')
    kind = table.choice("kind", ("none", "prime", "g3"), "none")
    if kind == "g3":
        raise table.error("kind", 'this version has no G3-PLC driver; use "prime" or "none"')
    baud, mac = table.number("baud", 115200, 1200, 4_000_000), table.optional("mac", values.mac_address)
    if kind == "none":
        return None
    table.require("port", '"/dev/ttyS1"')
    return ModemSettings(str(table.value("port", partial(_path, table.path.absolute().parent), "")), baud, mac)


def _wired(tables: list[Table]) -> tuple[WiredSettings, ...]:
    entries: list[WiredSettings] = []
    for table in tables:
        table.only("url", "client", "password", "server", "family")
        table.require("url", '"tcp://192.0.2.10:4059"')
        entry = WiredSettings(
            table.value("url", _tcp_url, ""),
            table.number("server", 1, 1, 0xFFFF),
            table.optional_number("client", 1, 0xFFFF),
            table.optional("password", values.password),
            table.get("family", str),
        )
        if any(entry.location == other.location for other in entries):
            raise table.error("url", "an earlier [[wired]] block names the same meter; remove one")
        entries.append(entry)
    return tuple(entries)


def _tcp_url(text: str) -> Endpoint:
    scheme, separator, rest = text.strip().partition("://")
    if "@" in text:
        raise ValueError("must not hold a user or password; use the settings client and password")
    if separator and scheme.lower() == "hdlc":
        raise ValueError("this version reads wired meters over TCP only; write tcp://HOST:PORT")
    if not separator or scheme.lower() != "tcp":
        raise ValueError("write it as tcp://HOST:PORT, such as tcp://192.0.2.10:4059")
    endpoint = Endpoint.parse(rest.removesuffix("/"), wrapper.DEFAULT_PORT)
    if not endpoint.port:
        raise ValueError("the port must be from 1 to 65535")
    return endpoint
