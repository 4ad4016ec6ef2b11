"""The links to wired meters."""

from dcu.cli.wiring.assembly import Assembly
from dcu.meters import hdlc_link, wired


def wire(assembly: Assembly) -> None:
    entries, fleet, tracer = assembly.settings.wired, assembly.fleet, assembly.core.tracer
    for url in dict.fromkeys(entry.url for entry in entries if entry.hdlc):
        assembly.keep_running(hdlc_link.keep_bus([entry for entry in entries if entry.url == url], fleet, tracer))
    for entry in (entry for entry in entries if not entry.hdlc):
        assembly.keep_running(wired.keep_connected(entry, fleet, tracer))
