"""The meter families, read from one TOML file each."""

import re
from dataclasses import fields, replace
from datetime import tzinfo
from functools import reduce
from operator import or_

from dcu.config import toml, values
from dcu.config.collection import Kind
from dcu.config.links import WiredSettings
from dcu.config.settings import Settings
from dcu.config.toml import ConfigError, Table
from dcu.config.values import DAY, PasswordTemplate
from dcu.dlms.data import U32_MAX
from dcu.dlms.initiate import USUAL_CONFORMANCE, Conformance
from dcu.dlms.obis import Obis
from dcu.dlms.timestamp import DeviationSign
from dcu.meters.broadcast_rules import BroadcastRules
from dcu.meters.family import ClientRule, Family, FirmwareRules, LogRules, NotificationRules, ProfileRules, TimeRules
from dcu.security.credentials import MECHANISMS, POLICIES, Role, Secret, Suite, parse_key

GENERIC, IEC = "generic", "iec"
MAX_LIST_ITEMS = 16
PUBLIC_ADDRESS = 16

_NOTHING = Conformance(0)
_SIGNS = {"standard": DeviationSign.STANDARD, "reversed": DeviationSign.REVERSED, "none": None}


class Families:
    def __init__(self, settings: Settings) -> None:
        """Raises ConfigError, also for a setting that names an unknown family."""
        own = settings.families_dir
        if own and not own.is_dir():
            raise ConfigError(f"{settings.path}: meters.families_dir: {own} is not a folder; create it or fix the path")
        # The operator's files come first, so their patterns are tried first.
        self.by_name: dict[str, Family] = {}
        self.written: dict[str, str] = {}
        """What the operator's own files say."""
        for folder in filter(None, (own, toml.shipped("families"))):
            paths = (path for path in sorted(folder.iterdir()) if path.suffix.lower() == ".toml")
            tables = {path.stem.lower(): toml.read(path) for path in paths if not path.name.startswith(".")}
            found = [_load(name, table, settings.zone) for name, table in tables.items()]
            for name, table in tables.items() if folder is own else ():
                self.written |= {f"family {name}: {key}": value for key, value in table.flattened().items()}
            for family in sorted(found, key=lambda family: -family.precedence):
                self.by_name.setdefault(family.name, family)
        named = [(f"meters.passwords.{name}", name) for name in settings.passwords]
        named += [(f"wired[{n}].family", entry.family) for n, entry in enumerate(settings.wired, 1) if entry.family]
        for key, name in named:
            if name not in self.by_name:
                raise ConfigError(f"{settings.path}: {key}: no family {name!r}; {toml.suggest(name, self.by_name)}")
        for name, template in settings.passwords.items():
            self.by_name[name] = replace(self.by_name[name], password=template)

    def of(self, meter_name: bytes, wired: WiredSettings | None = None) -> Family:
        if wired and (wired.family or wired.protocol == "iec"):
            return self.by_name[wired.family or IEC]
        text = meter_name.decode("latin-1")
        matching = (family for family in self.by_name.values() if family.pattern and family.pattern.fullmatch(text))
        return next(matching, self.by_name[GENERIC])


def _pattern(text: str) -> re.Pattern[str]:
    try:
        return re.compile(text, re.DOTALL)
    except re.error as error:
        raise ValueError(f"not a regular expression: {error}") from None


def _service(text: str) -> Conformance:
    names = {str(service.name).lower(): service for service in Conformance}
    if text not in names:
        raise ValueError(f"{text!r} is not a service; {toml.suggest(text, names)}")
    return names[text]


def _load(name: str, top: Table, default_zone: tzinfo) -> Family:
    sections = "clients", "keys", "notifications", "services", "time", "objects", "profiles", "firmware", "events"
    top.only("match", "precedence", "password", "collect_as", "broadcast", "tariffs", *sections)
    keys = top.section("keys").only(*(kind for kind in Secret if kind is not Secret.PASSWORD))
    clients = _clients(top.section("clients"))
    services = top.section("services").only("max_list_items", "idle_timeout", "release", "offer", "avoid", "assume")
    objects = top.section("objects").only("firmware_version", "image_transfer", "emergency_limiter")
    if "emergency_limiter" in objects.names():
        top.section("clients").require(Role.BROADCAST, "{ address = 102 }")
    offer, avoid, assume = (
        reduce(or_, services.values(key, _service, []), _NOTHING) for key in ("offer", "avoid", "assume")
    )
    return Family(
        name,
        top.optional("match", _pattern),
        top.number("precedence", 0, -100, 100),
        clients,
        Role(top.choice("collect_as", [role for role in clients if role is not Role.BROADCAST], Role.MANAGEMENT)),
        top.optional("password", PasswordTemplate),
        (USUAL_CONFORMANCE | offer) & ~avoid,
        assume,
        services.number("max_list_items", 1, 1, MAX_LIST_ITEMS),
        services.number("idle_timeout", 120, 1, DAY),
        services.flag("release", True),
        objects.optional("firmware_version", Obis.parse),
        objects.optional("image_transfer", Obis.parse),
        objects.optional("emergency_limiter", Obis.parse),
        _firmware_rules(top.section("firmware"), clients),
        BroadcastRules.read(top),
        _time_rules(top.section("time"), default_zone),
        _profile_rules(top.section("profiles")),
        _notification_rules(top.section("notifications")),
        _log_rules(top.section("events")),
        {Secret(kind): keys.value(kind, parse_key, "") for kind in keys.names()},
    )


def _clients(table: Table) -> dict[Role, ClientRule]:
    table.only(*Role).require(Role.MANAGEMENT, "{ address = 1 }")
    rules = {Role.PUBLIC: ClientRule(PUBLIC_ADDRESS)}
    objects = ClientRule._fields[2:]
    for role in map(Role, table.names()):
        client = table.section(role).only("address", *(each.name for each in fields(Suite)), *objects)
        client.require("address", "1")
        suite = Suite(
            client.choice("authentication", MECHANISMS, "none" if role in (Role.PUBLIC, Role.BROADCAST) else "lls"),
            client.choice("policy", POLICIES, "none"),
            client.flag("dedicated_key", False),
            client.flag("general_ciphering", False),
        )
        if role is Role.PUBLIC and suite.needs:
            raise table.error(role, "the public client can have neither HLS nor a policy")
        address = client.number("address", 0, 1, 127)
        rules[role] = ClientRule(address, suite, *(client.optional(key, Obis.parse) for key in objects))
    return rules


def _firmware_rules(table: Table, clients: dict[Role, ClientRule]) -> FirmwareRules:
    table.only("broadcast_as", "identifier", "block_gap_ms", "lock", "version")
    role = Role.FIRMWARE if Role.FIRMWARE in clients else Role.MANAGEMENT
    broadcast_as = table.choice("broadcast_as", ["none", role, *clients.keys() & {Role.BROADCAST}], "none")
    return FirmwareRules(
        role,
        None if broadcast_as == "none" else Role(broadcast_as),
        table.choice("identifier", ("checksum", "name"), "checksum"),
        table.number("block_gap_ms", 0, 0, 10_000) / 1000,
        table.optional("lock", Obis.parse),
        table.optional("version", Obis.parse),
    )


def _notification_rules(table: Table) -> NotificationRules:
    table.only("policy", "open_clients", "confirm")
    policy = POLICIES[table.choice("policy", POLICIES, "none")] if "policy" in table.names() else None
    addresses = table.get("open_clients", list) or []
    if not all(type(address) is int for address in addresses):
        raise table.error("open_clients", "each entry must be a client's address, such as 64")
    return NotificationRules(policy, tuple(addresses), table.flag("confirm", False))


def _log_rules(table: Table) -> dict[Obis, LogRules]:
    """`like` names a built-in family, whose meanings hold where the file gives none."""
    logs = {}
    if "like" in table.names():
        built_in = {path.stem: path for path in sorted(toml.shipped("families").glob("*.toml"))}
        logs = _log_rules(toml.read(built_in[table.choice("like", built_in, "")]).section("events"))
    for key in (key for key in table.names() if key != "like"):
        obis, log = table.parsed(key, Obis.parse, key), table.section(key)
        name, meanings = logs.get(obis, ("", {}))
        own = {log.parsed(code, _event_code, code): log.value(code, str, "") for code in log.names() if code != "name"}
        logs[obis] = LogRules(log.value("name", str, name), meanings | own)
    return logs


def _event_code(text: str) -> int:
    if not (text.isascii() and text.isdigit() and len(text) <= 10):
        raise ValueError('write a code and its meaning, such as 1 = "Power lost", or the name of the log')
    return int(text)


def _time_rules(table: Table, default_zone: tzinfo) -> TimeRules:
    table.only("zone", "deviation", "correction", "max_correction", "correction_interval")
    correction = table.choice("correction", ("none", "set", "shift"), "none")
    longest = 900 if correction == "shift" else 10**9
    return TimeRules(
        table.optional("zone", values.zone) or default_zone,
        _SIGNS[table.choice("deviation", _SIGNS, "standard")],
        correction,
        table.number("max_correction", longest, 1, longest),
        table.number("correction_interval", 3600, 60, 366 * DAY),
    )


def _profile_rules(table: Table) -> ProfileRules:
    kinds = [kind for kind in Kind if kind is not Kind.OTHER]
    quirks = "selective_access", "range_step", "null_repeats_value", "status_column", "clock_adjusted_mask"
    scalers = table.only(*kinds, *quirks, "snapshots", "scalers").section("scalers")
    return ProfileRules(
        {kind: table.values(kind, Obis.parse, []) for kind in kinds},
        table.values("snapshots", Obis.parse, []),
        {scalers.parsed(key, Obis.parse, key): scalers.value(key, Obis.parse, "") for key in scalers.names()},
        table.flag("selective_access", True),
        table.number("range_step", 1, 1, 3600),
        table.flag("null_repeats_value", False),
        table.optional("status_column", Obis.parse),
        table.number("clock_adjusted_mask", 0, 0, U32_MAX),
    )
