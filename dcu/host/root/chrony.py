"""The root helper's verbs for the time. chronyd alone sets the clock."""

import logging
from datetime import UTC, datetime
from typing import Any, NamedTuple

from dcu.config.host import MOST_NTP_SERVERS, ntp_endpoint
from dcu.files import write_whole
from dcu.host.system import Refused, System, Verb, no_arguments

log = logging.getLogger(__name__)

SOURCES = "etc/chrony/sources.d/dcu-gateway.sources"
TOLERANCE = 1.0
"""Seconds. A larger error is stepped away, and until then the time is not valid."""
YEARS = range(2020, 2100)
"""To which the clock may be set by hand."""

_OLDEST = 8 * 3600  # chronyd never calls itself unsynchronised again, however long its servers are silent
_HEADING = "# dcu-gateway writes this file. Change the list with: dcu host ntp\n"
# The list outranks any source in chrony.conf, and is asked at least every 256 s.
_OPTIONS = "iburst maxpoll 8 prefer trust"
# Not in conf.d, where the makestep line of Debian's chrony.conf would override it.
_ALWAYS_STEP = f"makestep {TOLERANCE} -1"
_BURST = "burst 4/8"


class TimeStatus(NamedTuple):
    synchronised: bool
    source: str = ""
    answering: bool = False
    """Whether any server answers."""
    offset: float = 0.0
    """By how much our clock is ahead."""


async def _status(system: System, arguments: list[Any]) -> TimeStatus:
    no_arguments(arguments)
    output = await system.run("chronyc", "-c", "-n", "-m", "tracking", "sources")
    try:
        tracking, *sources = (line.split(",") for line in output.splitlines())
        source, behind, leap = tracking[1], float(tracking[4]), tracking[13]
        heard = [(state == "*", int(age), float(off), float(error)) for _, state, *_, age, _, off, error in sources]
        answering = any(int(row[5], 8) for row in sources)
    except (ValueError, IndexError):
        raise Refused("chronyc's output is not understood") from None
    fresh = [row for row in heard if row[1] < _OLDEST]
    # A server whose time has jumped shows first in its latest sample, long before chronyd believes it.
    agrees = any(abs(off) <= TOLERANCE + error for _, _, off, error in [row for row in fresh if row[0]] or fresh)
    return TimeStatus(leap != "Not synchronised" and abs(behind) <= TOLERANCE and agrees, source, answering, -behind)


async def _servers(system: System, arguments: list[Any]) -> None:
    """No servers leave chronyd with those of its own configuration."""
    if len(arguments) > MOST_NTP_SERVERS or not all(isinstance(server, str) for server in arguments):
        raise Refused(f"give at most {MOST_NTP_SERVERS} NTP servers, as text")
    try:
        servers = list(dict(map(ntp_endpoint, arguments)).items())  # chronyd takes each address once
    except ValueError as error:
        raise Refused(str(error)) from None
    path = system.root / SOURCES
    content = (_HEADING + "".join(f"server {host} port {port} {_OPTIONS}\n" for host, port in servers)).encode()
    before = path.read_bytes() if path.exists() else _HEADING.encode()
    if content != before:
        log.info("NTP servers: %s", ", ".join(host for host, _ in servers) or "none")
        write_whole(path, content)
    try:
        await system.run("chronyc", "-m", _ALWAYS_STEP, "reload sources")
    except Refused:
        if content != before:
            write_whole(path, before)
        raise


async def _synchronise(system: System, arguments: list[Any]) -> None:
    """Without the reset, the samples from before a jump would outvote the new ones."""
    no_arguments(arguments)
    await system.run("chronyc", "-m", _ALWAYS_STEP, "online", "reset sources", _BURST)


async def _burst(system: System, arguments: list[Any]) -> None:
    no_arguments(arguments)
    await system.run("chronyc", "-m", _BURST)


def time_by_hand(unix: object) -> datetime:
    """Raises ValueError."""
    first, end = (datetime(year, 1, 1, tzinfo=UTC).timestamp() for year in (YEARS.start, YEARS.stop))
    if type(unix) is not int or not first <= unix < end:
        raise ValueError(f"give a time in the years {YEARS[0]} to {YEARS[-1]}, in whole seconds")
    return datetime.fromtimestamp(unix, UTC)


async def _set(system: System, arguments: list[Any]) -> None:
    """chronyd would take two entries for a measure of the clock's drift, so it is left with none."""
    try:
        time = time_by_hand(arguments[0] if len(arguments) == 1 else None)
    except ValueError as error:
        raise Refused(str(error)) from None
    entry = "manual on", "manual reset", f"settime {time:%F %T} UTC", "manual reset", "manual off"
    await system.run("chronyc", "-m", _ALWAYS_STEP, *entry, "reset sources")


VERBS: dict[str, Verb] = {
    "time-status": _status,
    "time-servers": _servers,
    "time-synchronise": _synchronise,
    "time-burst": _burst,
    "time-set": _set,
}
