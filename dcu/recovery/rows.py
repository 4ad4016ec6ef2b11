"""What the daemon takes for granted of each stored row. A table that is not named here is only checked by SQLite."""

import json
from collections.abc import Callable
from functools import cache

from dcu.dlms.ciphering import LAST_COUNTER
from dcu.events.reasons import Reason
from dcu.meters.links.link import Medium
from dcu.profiles.layout import Layout
from dcu.security.credentials import Role
from dcu.store import packing, profiles
from dcu.store.associations import AssociationRecord
from dcu.store.profiles import LayoutRecord
from dcu.store.tables import Checks
from plc.g3.memory import Standing

_MEDIUM = 6
_reason = cache(Reason)


def _within(number: int, highest: int) -> int:
    if not 0 <= number <= highest:
        raise ValueError
    return number


def _at(index: int, check: Callable[..., object]) -> Callable[..., object]:
    return lambda *row: check(row[index])


CHECKS: Checks = {
    "meters": lambda *row: (_within(row[0], 2**32 - 1), row[_MEDIUM] and Medium(row[_MEDIUM])),
    "g3_members": _at(2, Standing),
    "profiles": profiles.check,
    "layouts": lambda *row: Layout.from_record(LayoutRecord(*row)),
    "chunks": lambda *row: packing.expand(row[2], *row[4:6]),
    "events": lambda *row: (_within(row[0], 2**62), _reason(row[3])),
    "named_values": _at(1, json.loads),
    "associations": lambda _, role, state, *more: (Role(role), AssociationRecord(**json.loads(state))),
    "secrets": _at(2, bytes),
    "counters": _at(1, lambda reserved: _within(reserved, LAST_COUNTER)),
}
