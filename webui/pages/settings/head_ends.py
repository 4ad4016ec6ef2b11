"""Who may connect to DCSAP."""

from dcu.dlms.data import printable
from dcu.host.head_ends import MOST
from webui.pages.settings.clock import words
from webui.routing import BadInput, Data, Done, NotFound, Request, Role, action, view


@view("/settings/head-ends", Role.READER, "settings/head_ends.html")
async def head_ends(request: Request) -> Data:
    """`ports` has `dcsap`, and `dcsap_ssl` if that is configured. Each has where it would `listen`, whether that is
    `loopback_only`, whether it is `on`, the addresses and networks in `allow` (at most `most_entries`), whether those
    were `changed_here` and so outrank the file's `setting`, and its open `sessions` with `address`, `name` and
    `read_only`.
    """
    services, server = request.parts.host.services, request.parts.server
    ports = {
        name: {
            "listen": str(server.address(name)),
            "loopback_only": port.listens_on_loopback,
            "on": name in services.switched_on,
            "allow": port.entries,
            "changed_here": port.differs_from_file,
            "setting": port.name,
            "sessions": [
                {"address": peer.address, "name": printable(peer.common_name), "read_only": not peer.may_change}
                for peer in server.peers(name)
            ],
        }
        for name, port in services.head_ends.items()
    }
    return {"ports": ports, "most_entries": MOST}


@action("/settings/head-ends/{port}", Role.ADMINISTRATOR)
async def set_head_ends(request: Request) -> Done:
    """Replaces who may connect to `dcsap` or `dcsap_ssl` by `allow`, a list of addresses and networks. An empty list
    lets nobody in. Sessions from other addresses are closed at once.
    """
    if not (port := request.parts.host.services.head_ends.get(request.path["port"])):
        raise NotFound("The ports are dcsap, and dcsap_ssl if [dcsap.tls] is configured.")
    if "allow" not in request.values:
        raise BadInput("Give allow, a list of addresses.", "allow")
    try:
        await port.change(words(request, "allow"), request.who)
    except ValueError as error:
        raise BadInput(str(error), "allow") from None
    return Done(f"Saved. From now on, {', '.join(port.entries) or 'nobody'} may connect.", {"allow": port.entries})
