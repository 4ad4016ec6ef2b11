"""Broadcasts of the time and of tariff calendars."""

from typing import Any

from dcu.cli.wiring.assembly import Assembly
from dcu.control import Declined
from dcu.line.broadcasting.broadcast_desk import BroadcastDesk
from dcu.line.broadcasting.broadcasts import Broadcasts
from dcu.meters.broadcast import Broadcaster
from dcu.objects.broadcasts import broadcast_control
from dcu.profiles.collection.clocks import ClockKeeper


def wire(assembly: Assembly, keeper: ClockKeeper) -> Broadcasts | None:
    core, network = assembly.core, assembly.network
    if not network:
        assembly.orders["broadcast"] = _decline
        return None
    broadcaster = Broadcaster(network.links, core.keyring)
    broadcasts = Broadcasts(
        assembly.settings, broadcaster, core.registry, keeper, core.database, core.events, assembly.clock
    )
    assembly.keep_running(broadcasts.run())
    assembly.fleet.on_reachable.append(broadcasts.calendar.consider)
    assembly.own.append(lambda who: [broadcast_control(broadcasts, who)])
    assembly.orders["broadcast"] = BroadcastDesk(broadcasts, core.registry).carry_out
    return broadcasts


async def _decline(request: list[Any], who: str) -> object:
    raise Declined("broadcasts go over the power line, and this daemon has no modem")
