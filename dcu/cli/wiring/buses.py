"""The links to meters on serial buses. It is loaded only if there are any."""

from dcu.cli.wiring.assembly import Assembly
from dcu.config.links import WiredSettings
from dcu.meters.links.bus import Bus
from dcu.meters.links.bus_link import BusLink, keep_bus
from dcu.meters.links.hdlc_link import HdlcLink
from dcu.meters.links.iec_diary import Diarist
from dcu.meters.links.iec_link import IecLink
from dcu.objects.numbers import StatusFlag


def wire(assembly: Assembly, entries: list[WiredSettings]) -> None:
    core = assembly.core
    buses = {entry.port: [other for other in entries if other.port == entry.port] for entry in entries}

    def time_is_valid() -> bool:
        return not any(holds() for flag, holds in assembly.troubles if flag is StatusFlag.TIME_NOT_VALID)

    def new_link(entry: WiredSettings, bus: Bus) -> BusLink:
        if entry.hdlc:
            return HdlcLink(entry, bus, core.tracer)
        diarist = Diarist(core.database, assembly.clock, core.families.of(b"", entry).time.zone, time_is_valid)
        return IecLink(entry, bus, core.tracer, diarist, len(buses[entry.port]))

    for meters in buses.values():
        assembly.keep_running(keep_bus(meters, assembly.fleet, new_link))
