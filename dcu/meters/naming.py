"""Which meters an order means."""

import fnmatch
import re
from collections import defaultdict
from collections.abc import Sequence

from dcu.control import Declined
from dcu.meters.meter import Meter
from dcu.meters.registry import Registry


def meters_named(registry: Registry, patterns: Sequence[str]) -> list[Meter]:
    """By device id, or by name with * and ?. All, if there are no patterns. Raises Declined."""
    listed = registry.listed()
    by_name: defaultdict[str, set[Meter]] = defaultdict(set)
    for meter in listed if patterns else ():
        by_name[str(meter).upper()].add(meter)
    found: set[Meter] = set()
    for pattern in dict.fromkeys(pattern.strip().upper() for pattern in patterns):
        by_id = registry.get(int(pattern)) if re.fullmatch("[0-9]{1,9}", pattern) else None
        names = fnmatch.filter(by_name, pattern) if re.search(r"[*?[]", pattern) else [pattern]
        if not (fitting := {by_id} if by_id else {meter for name in names for meter in by_name.get(name, ())}):
            raise Declined(f"no meter is named {pattern[:80]!a}; dcu meters lists them")
        found |= fitting
    return [meter for meter in listed if meter in found or not patterns]
