"""A meter family: everything that differs between meters."""

import re
from dataclasses import dataclass, field
from datetime import tzinfo
from typing import NamedTuple

from dcu.config.collection import Kind
from dcu.config.values import PasswordTemplate
from dcu.dlms.ciphering import Protection
from dcu.dlms.initiate import Conformance
from dcu.dlms.obis import Obis
from dcu.dlms.timestamp import DeviationSign
from dcu.meters.broadcast_rules import BroadcastRules
from dcu.security.credentials import Role, Secret, Suite

_READOUT_LISTS = 0, 21  # the standard's 0-b:21.0.e


@dataclass(frozen=True, slots=True)
class TimeRules:
    zone: tzinfo
    sign: DeviationSign | None
    correction: str
    max_correction: int
    correction_interval: int


@dataclass(frozen=True, slots=True)
class ProfileRules:
    by_kind: dict[Kind, tuple[Obis, ...]]
    """For instantaneous values these are registers, not profiles."""
    snapshots: tuple[Obis, ...]
    scalers: dict[Obis, Obis]
    selective_access: bool
    range_step: int
    null_repeats_value: bool
    status_column: Obis | None
    clock_adjusted_mask: int

    def is_snapshot(self, obis: Obis) -> bool:
        """Its one row is of the moment, so a stored one would be stale."""
        return obis in self.snapshots or (obis.a, obis.c) == _READOUT_LISTS

    def kind_of(self, obis: Obis) -> Kind:
        return next((kind for kind, members in self.by_kind.items() if obis in members), Kind.OTHER)


class ClientRule(NamedTuple):
    address: int
    suite: Suite = Suite()
    """LLS is used only if there is a password."""
    counter: Obis | None = None
    """This and the key checks are read as the public client."""
    key_check: Obis | None = None
    broadcast_key_check: Obis | None = None
    security_setup: Obis | None = None


class NotificationRules(NamedTuple):
    policy: Protection | None
    """None for that of the association."""
    open_clients: tuple[int, ...]
    confirm: bool


class LogRules(NamedTuple):
    name: str
    meanings: dict[int, str]
    """By event code."""


class FirmwareRules(NamedTuple):
    role: Role
    broadcast_as: Role | None
    """None if its meters take no blocks by broadcast."""
    identifier: str
    block_gap: float
    lock: Obis | None
    version: Obis | None
    """Of the part that updates change. It counts in place of the family's firmware version, if a meter has it."""


@dataclass(frozen=True, slots=True)
class Family:
    name: str
    pattern: re.Pattern[str] | None
    precedence: int
    clients: dict[Role, ClientRule]
    collect_as: Role
    password: PasswordTemplate | None
    conformance: Conformance
    assumed: Conformance
    max_list_items: int
    idle_timeout: int
    releases: bool
    firmware_version: Obis | None
    image_transfer: Obis | None
    emergency_limiter: Obis | None
    firmware: FirmwareRules
    broadcast: BroadcastRules
    time: TimeRules
    profiles: ProfileRules
    notifications: NotificationRules
    logs: dict[Obis, LogRules]
    keys: dict[Secret, bytes] = field(repr=False)

    @property
    def versions(self) -> list[Obis]:
        """The first of these that a meter has is its version."""
        return [obis for obis in (self.firmware.version, self.firmware_version) if obis]
