"""The links to wired meters."""

from dcu.cli.wiring.assembly import Assembly
from dcu.meters.links import wired


def wire(assembly: Assembly) -> None:
    entries = assembly.settings.wired
    if on_buses := [entry for entry in entries if entry.protocol != "tcp"]:
        from dcu.cli.wiring import buses

        buses.wire(assembly, on_buses)
    for entry in (entry for entry in entries if entry.protocol == "tcp"):
        assembly.keep_running(wired.keep_connected(entry, assembly.fleet, assembly.core.tracer))
