"""Meter families: everything that differs between meters, read from one TOML file for each family."""

import re
from dataclasses import dataclass, field, replace
from datetime import tzinfo
from enum import StrEnum, auto
from pathlib import Path

from dcu.config import toml, values
from dcu.config.settings import Settings, WiredSettings
from dcu.config.toml import ConfigError
from dcu.config.values import PasswordTemplate
from dcu.dlms.initiate import USUAL_CONFORMANCE, Conformance
from dcu.dlms.obis import Obis
from dcu.dlms.timestamp import DeviationSign

GENERIC = "generic"
MAX_LIST_ITEMS = 16

_SIGNS = {"standard": DeviationSign.STANDARD, "reversed": DeviationSign.REVERSED, "none": None}


class Role(StrEnum):
    PUBLIC = auto()
    MANAGEMENT = auto()
    READING = auto()
    FIRMWARE = auto()


@dataclass(frozen=True, slots=True)
class Client:
    """How to open one association."""

    address: int
    password: bytes | None = field(default=None, repr=False)
    conformance: Conformance = USUAL_CONFORMANCE
    idle_timeout: float = 60


PUBLIC_CLIENT = Client(16)
"""The one client that the standard fixes, and so the one for a meter whose family is not known yet."""


@dataclass(frozen=True, slots=True)
class Family:
    name: str
    pattern: re.Pattern[str] | None
    addresses: dict[Role, int]
    password: PasswordTemplate | None
    conformance: Conformance
    max_list_items: int
    idle_timeout: int
    zone: tzinfo
    sign: DeviationSign | None
    firmware_version: Obis | None
    image_transfer: Obis | None

    def client(self, role: Role, name: bytes, wired: WiredSettings | None = None) -> Client | None:
        """None if the family has no client in that role."""
        address = self.addresses.get(role)
        password = self.password.for_meter(name) if self.password and role is not Role.PUBLIC else None
        if wired and role is Role.MANAGEMENT:
            address, password = wired.client or address, wired.password or password
        return None if address is None else Client(address, password, self.conformance, self.idle_timeout)


class Families:
    def __init__(self, settings: Settings) -> None:
        """Raises ConfigError, also for a setting that names an unknown family."""
        own = settings.families_dir
        if own and not own.is_dir():
            raise ConfigError(f"{settings.path}: meters.families_dir: {own} is not a folder; create it or fix the path")
        # The operator's files come first, so their patterns are tried first.
        self.by_name: dict[str, Family] = {}
        for folder in filter(None, (own, toml.shipped("families"))):
            for path in sorted(folder.iterdir()):
                name = path.stem.lower()
                if path.suffix.lower() == ".toml" and not name.startswith(".") and name not in self.by_name:
                    self.by_name[name] = _load(name, path, settings.zone)
        named = [(f"meters.passwords.{name}", name) for name in settings.passwords]
        named += [(f"wired[{n}].family", entry.family) for n, entry in enumerate(settings.wired, 1) if entry.family]
        for key, name in named:
            if name not in self.by_name:
                raise ConfigError(f"{settings.path}: {key}: no family {name!r}; {toml.suggest(name, self.by_name)}")
        for name, template in settings.passwords.items():
            self.by_name[name] = replace(self.by_name[name], password=template)

    def of(self, meter_name: bytes, wired: WiredSettings | None = None) -> Family:
        if wired and wired.family:
            return self.by_name[wired.family]
        text = meter_name.decode("latin-1")
        matching = (family for family in self.by_name.values() if family.pattern and family.pattern.fullmatch(text))
        return next(matching, self.by_name[GENERIC])


def _pattern(text: str) -> re.Pattern[str]:
    try:
        return re.compile(text, re.DOTALL)
    except re.error as error:
        raise ValueError(f"not a regular expression: {error}") from None


def _load(name: str, path: Path, default_zone: tzinfo) -> Family:
    top = toml.read(path).only("match", "password", "clients", "services", "time", "objects")
    clients = top.section("clients").only(*Role)
    clients.require(Role.MANAGEMENT, "1")
    services = top.section("services").only("max_list_items", "idle_timeout", "general_block_transfer")
    time = top.section("time").only("zone", "deviation")
    objects = top.section("objects").only("firmware_version", "image_transfer")
    general_blocks = services.flag("general_block_transfer", False)
    return Family(
        name,
        top.optional("match", _pattern),
        {Role.PUBLIC: PUBLIC_CLIENT.address}
        | {Role(role): clients.number(role, 0, 1, 127) for role in clients.names()},
        top.optional("password", PasswordTemplate),
        USUAL_CONFORMANCE | Conformance.GENERAL_BLOCK_TRANSFER if general_blocks else USUAL_CONFORMANCE,
        services.number("max_list_items", 1, 1, MAX_LIST_ITEMS),
        services.number("idle_timeout", 120, 1, 86400),
        time.optional("zone", values.zone) or default_zone,
        _SIGNS[time.choice("deviation", _SIGNS, "standard")],
        objects.optional("firmware_version", Obis.parse),
        objects.optional("image_transfer", Obis.parse),
    )
