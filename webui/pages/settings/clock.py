"""The clock and its NTP servers."""

from dcu.config.host import MOST_NTP_SERVERS
from webui.routing import Data, Done, Request, Role, action, view


@view("/settings/time", Role.READER, "settings/time.html")
async def time(request: Request) -> Data:
    """The unit's `time` and `zone`; whether it is `synchronised`, with which `source`, and by how much it is ahead of
    that in `offset_seconds`; the NTP `servers`, of which there may be `most_servers`, and whether any is `answering`;
    whether it `corrects_meters`; the `problem` if chronyd cannot be asked; and `host_mode`.
    """
    parts, keeper = request.parts, request.parts.host.time
    status = keeper.status
    return {
        "time": int(parts.clock.now()),
        "zone": str(parts.settings.zone),
        "synchronised": keeper.is_synchronised(),
        "source": status.source or None if status else None,
        "offset_seconds": status.offset if status and status.synchronised else None,
        "answering": status.answering if status else None,
        "servers": keeper.servers,
        "most_servers": MOST_NTP_SERVERS,
        "corrects_meters": parts.keeper.time_is_valid,
        "problem": keeper.problem or None,
        "host_mode": parts.settings.host.mode,
    }


@action("/settings/time/servers", Role.ADMINISTRATOR)
async def set_servers(request: Request) -> Done:
    """Replaces the NTP `servers`, a list of addresses or names, each with an optional port."""
    await request.parts.host.time.set_servers(words(request, "servers"), request.who)
    return Done("The NTP servers are saved.")


@action("/settings/time/synchronise", Role.ADMINISTRATOR)
async def synchronise(request: Request) -> Done:
    """Asks the NTP servers now. The outcome shows in `synchronised` within about 20 seconds."""
    await request.parts.host.time.synchronise(request.who)
    return Done("The NTP servers are being asked. The outcome shows here within 20 seconds.")


@action("/settings/time/clock", Role.ADMINISTRATOR)
async def set_clock(request: Request) -> Done:
    """Sets the clock to `time`. That does not count as synchronised, and an NTP server that answers corrects it."""
    await request.parts.host.time.set_clock(request.time("time"), request.who)
    return Done("The clock is set. It stays so until an NTP server answers.")


def words(request: Request, name: str) -> list[str]:
    """People part addresses by lines, spaces or commas."""
    return " ".join(request.texts(name)).replace(",", " ").replace(";", " ").split()
