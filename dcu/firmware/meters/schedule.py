"""The rules by which meters are updated unasked."""

import hashlib
from collections.abc import Sequence
from typing import NamedTuple

from dcu.dlms.data import printable
from dcu.firmware.download import shown

MOST_RULES = 64
LONGEST_TEXT = 64
"""Of a pattern of names, or a version."""


def matches(pattern: bytes, name: bytes) -> bool:
    """`?` is any one character."""
    return len(pattern) == len(name) and all(
        wanted in (found, ord("?")) for wanted, found in zip(pattern, name, strict=True)
    )


class Rule(NamedTuple):
    priority: int
    names: bytes
    version: bytes
    """That which the meter has now; empty for any."""
    url: str
    new_version: bytes
    """Empty if it is not known."""

    @property
    def key(self) -> str:
        """The same for a rule that is written again, whatever its priority."""
        return hashlib.sha256(repr(self[1:]).encode()).hexdigest()[:16]

    def __str__(self) -> str:
        old, new = printable(self.version) or "any version", printable(self.new_version) or "the version"
        return f"{printable(self.names)} from {old} to {new} at {shown(self.url)}"


def choose(rules: Sequence[Rule], name: bytes, version: bytes) -> Rule | None:
    """Of those that fit, the first with the highest priority."""
    fitting = (rule for rule in rules if matches(rule.names, name) and rule.version in (b"", version))
    rule = max(fitting, key=lambda rule: rule.priority, default=None)
    return None if rule is None or (version and rule.new_version == version) else rule


def dump(rules: Sequence[Rule]) -> list[list[object]]:
    return [[rule.priority, rule.names.hex(), rule.version.hex(), rule.url, rule.new_version.hex()] for rule in rules]


def load(stored: list[tuple[int, str, str, str, str]]) -> tuple[Rule, ...]:
    raw = bytes.fromhex
    return tuple(Rule(priority, raw(names), raw(old), url, raw(new)) for priority, names, old, url, new in stored)


def tell(old: Sequence[Rule], new: Sequence[Rule]) -> str:
    added, removed = (
        "; ".join(str(rule) for rule in a if rule not in b) or "none" for a, b in ((new, old), (old, new))
    )
    return f"firmware schedule: added {added}; removed {removed}"
