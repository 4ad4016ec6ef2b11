"""The daemon's configuration file."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import tzinfo
from functools import partial
from pathlib import Path

from dcu.config import collection, delivery, dlms, firmware, host, links, toml, update, values, web
from dcu.config.collection import ClockSettings, CollectionSettings
from dcu.config.delivery import DeliverySettings
from dcu.config.dlms import DlmsSettings
from dcu.config.firmware import FirmwareSettings
from dcu.config.host import HostSettings
from dcu.config.links import ModemSettings, WiredSettings
from dcu.config.toml import Table
from dcu.config.update import UpdateSettings
from dcu.config.values import Endpoint, Network, PasswordTemplate
from dcu.config.web import WebSettings
from dcu.events.reasons import Reason

DCSAP_PORT = 16000
TLS_PORT = 16001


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
class Settings:
    path: Path
    state_dir: Path
    zone: tzinfo
    log_level: str
    dcsap: DcsapSettings
    web: WebSettings | None
    modem: ModemSettings | None
    wired: tuple[WiredSettings, ...]
    families_dir: Path | None
    passwords: dict[str, PasswordTemplate]
    collection: CollectionSettings
    clock: ClockSettings
    device_key: Path
    system_title: bytes | None
    unheard_after: int
    firmware: FirmwareSettings
    host: HostSettings
    update: UpdateSettings
    delivery: DeliverySettings | None
    dlms: DlmsSettings | None
    written: dict[str, str] = field(repr=False, compare=False)


def load(path: Path) -> Settings:
    """Raises ConfigError."""
    sections = "dcsap", "web", "modem", "wired", "meters", "collection", "tasks", "retention", "clock"
    appliance = "firmware", "host", "update", "delivery", "dlms"
    top = toml.read(path).only("state_dir", "timezone", "log_level", "device_key", *sections, *appliance)
    top.require("state_dir", '"state", above the first [section]')
    place = partial(_path, path.absolute().parent)
    state_dir = top.value("state_dir", place, "")
    meters = top.section("meters").only("families_dir", "passwords", "system_title", "unheard_after")
    passwords = meters.section("passwords")
    zone = top.value("timezone", values.zone, "UTC")
    modem = links.modem(top.section("modem"), place)
    return Settings(
        path,
        state_dir,
        zone,
        top.choice("log_level", ("debug", "info", "warning", "error"), "info"),
        _dcsap(top.section("dcsap"), place),
        web.web(top.section("web"), place, state_dir),
        modem,
        links.wired(top.sections("wired"), modem.port if modem else None),
        meters.optional("families_dir", place),
        {family: passwords.value(family, PasswordTemplate, "") for family in passwords.names()},
        collection.collection(top, zone),
        collection.clock(top.section("clock")),
        top.optional("device_key", place) or state_dir / "device.key",
        meters.optional("system_title", values.system_title),
        max(meters.value("unheard_after", values.duration, "24h"), 60),
        firmware.firmware(top.section("firmware"), place),
        host.host(top.section("host"), place),
        update.update(top.section("update"), place),
        delivery.delivery(top),
        dlms.dlms(top),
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
