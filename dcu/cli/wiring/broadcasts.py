"""Broadcasts of the time and of tariff calendars."""

from dcu.cli.wiring.assembly import Assembly
from dcu.line.broadcasts import Broadcasts
from dcu.profiles.clocks import ClockKeeper


def wire(assembly: Assembly, keeper: ClockKeeper) -> Broadcasts | None:
    return None
