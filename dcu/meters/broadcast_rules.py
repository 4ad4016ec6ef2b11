"""What a family file says of broadcasts and of the tariff calendar."""

from enum import StrEnum, auto
from typing import NamedTuple

from dcu.config import toml
from dcu.config.toml import Table
from dcu.dlms.obis import Obis
from dcu.security.credentials import Role


class Subject(StrEnum):
    """What the pre-established client may be allowed to write."""

    TIME = auto()
    ZONE = auto()
    """The clock's zone and its rules for summer time."""
    CALENDAR = auto()
    SPECIAL_DAYS = auto()


class TariffRules(NamedTuple):
    calendar: Obis | None
    special_days: Obis | None
    passive_special_days: Obis | None
    """None if special days are in force as soon as they are written."""
    max_name: int
    max_special_days: int


class BroadcastRules(NamedTuple):
    allows: frozenset[Subject]
    refuses_long_steps: bool
    """Whether its meters keep to `time.max_correction` by themselves."""
    tariffs: TariffRules

    @classmethod
    def read(cls, top: Table) -> "BroadcastRules":
        table = top.section("broadcast").only("allows", "refuses_long_steps")
        allows, section = frozenset(table.values("allows", _subject, [])), top.section("tariffs")
        section.only(*TariffRules._fields)
        if allows:
            top.section("clients").require(Role.BROADCAST, "{ address = 102 }")
        if Subject.TIME in allows:
            top.section("time").require("correction", '"set"')
        if Subject.CALENDAR in allows:
            section.require("calendar", '"0-0:13.0.0"')
        if Subject.SPECIAL_DAYS in allows or "passive_special_days" in section.names():
            section.require("special_days", '"0-0:11.0.0"')
        tariffs = TariffRules(
            section.optional("calendar", Obis.parse),
            section.optional("special_days", Obis.parse),
            section.optional("passive_special_days", Obis.parse),
            section.number("max_name", 64, 1, 64),
            section.number("max_special_days", 255, 0, 255),
        )
        return cls(allows, table.flag("refuses_long_steps", False), tariffs)


def _subject(text: str) -> Subject:
    if text not in list(Subject):
        raise ValueError(f"{text!r} cannot be broadcast; {toml.suggest(text, list(Subject))}")
    return Subject(text)
