"""Firmware campaigns and emergency broadcasts."""

from functools import partial

from dcu.cli.wiring.assembly import Assembly
from dcu.firmware.meters.campaigns import Campaigns
from dcu.firmware.meters.desk import Desk
from dcu.line.broadcasting.emergency import Emergency
from dcu.meters.broadcast import Broadcaster
from dcu.objects.campaigns import emergency_control, firmware_control, meter_firmware
from dcu.objects.numbers import StatusFlag


def wire(assembly: Assembly) -> Campaigns:
    core, settings, clock = assembly.core, assembly.settings, assembly.clock
    broadcaster = Broadcaster(assembly.network.links, core.keyring) if assembly.network else None
    folder = settings.state_dir / "firmware"
    campaigns = Campaigns(settings.firmware, folder, core.registry, broadcaster, core.database, core.events, clock)
    assembly.keep_running(campaigns.run())
    assembly.fleet.on_reachable.append(campaigns.consider)
    assembly.troubles.append((StatusFlag.UPDATE_RUNNING, lambda: campaigns.is_running))
    assembly.own.append(lambda who: [firmware_control(campaigns, who)])
    assembly.about.append(partial(meter_firmware, campaigns))
    assembly.orders["firmware"] = Desk(campaigns, core.registry).carry_out
    if broadcaster:
        emergency = Emergency(broadcaster, core.registry, core.database, core.events, clock)
        assembly.keep_running(emergency.run())
        assembly.own.append(lambda who: [emergency_control(emergency, who)])
    return campaigns
