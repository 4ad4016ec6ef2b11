"""Who may connect to DCSAP, and to the DLMS server."""

from collections.abc import Iterable

from dcu.config.values import Endpoint
from dcu.dlms.data import printable
from dcu.host.head_ends import MOST, HeadEnds
from dcu.objects.session import Peer
from webui.pages.settings.clock import words
from webui.routing import BadInput, Data, Done, NotFound, Request, Role, action, view


@view("/settings/head-ends", Role.READER, "settings/head_ends.html")
async def head_ends(request: Request) -> Data:
    """`ports` has `dcsap`, and those of `dcsap_ssl`, `dlms` and `dlms_local` that are configured. Each has where it
    would `listen`, whether that is `loopback_only`, whether it is `on`, the addresses and networks in `allow` (at most
    `most_entries`), whether those were `changed_here` and so outrank the file's `setting`, and its open `sessions`
    with `address`, `name` and `read_only`. On a DLMS port `name` is the connection's client with most rights.
    `dlms_lacks` says which keys management lacks, if any.
    """
    parts = request.parts
    services, server, dlms = parts.host.services, parts.server, parts.dlms
    ports = {
        name: _port(port, server.address(name), server.peers(name), on=name in services.switched_on)
        for name, port in services.head_ends.items()
    }
    if dlms:
        ports |= {name: _port(port, dlms.addresses[name], dlms.peers(name)) for name, port in dlms.head_ends.items()}
    return {"ports": ports, "most_entries": MOST, "dlms_lacks": parts.own_keys.lacking() if dlms else ""}


def _port(port: HeadEnds, address: Endpoint, peers: Iterable[Peer], *, on: bool = True) -> Data:
    return {
        "listen": str(address),
        "loopback_only": port.listen.is_loopback,
        "on": on,
        "allow": port.entries,
        "changed_here": port.differs_from_file,
        "setting": port.name,
        "sessions": [
            {"address": peer.address, "name": printable(peer.common_name), "read_only": not peer.may_change}
            for peer in peers
        ],
    }


@action("/settings/head-ends/{port}", Role.ADMINISTRATOR)
async def set_head_ends(request: Request) -> Done:
    """Replaces who may connect to one of those ports by `allow`, a list of addresses and networks. An empty list
    lets nobody in. Sessions from other addresses are closed at once.
    """
    parts = request.parts
    ports = {**parts.host.services.head_ends, **(parts.dlms.head_ends if parts.dlms else {})}
    if not (port := ports.get(request.path["port"])):
        raise NotFound("The ports are dcsap, and dcsap_ssl, dlms and dlms_local if they are configured.")
    if "allow" not in request.values:
        raise BadInput("Give allow, a list of addresses.", "allow")
    try:
        await port.change(words(request, "allow"), request.who)
    except ValueError as error:
        raise BadInput(str(error), "allow") from None
    return Done(f"Saved. From now on, {', '.join(port.entries) or 'nobody'} may connect.", {"allow": port.entries})
