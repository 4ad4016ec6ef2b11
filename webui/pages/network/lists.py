"""The allow and deny lists."""

from functools import lru_cache

from dcu.line.admission import ListName
from dcu.line.list_desk import ListDesk, NeedsForce
from dcu.line.network import Network
from dcu.meters.links.power_line import mac_location
from dcu.meters.registry import Registry
from webui.routing import Conflict, Data, Done, Request, Role, action, view


@lru_cache(maxsize=1)
def _desk(network: Network, registry: Registry) -> ListDesk:
    return ListDesk(network, registry)


@view("/network/lists", Role.READER, "network/lists.html")
async def lists(request: Request) -> Data:
    """The `entries` of the `list` deny or allow, by `page`, and the `sizes` of both. An empty allow list admits anyone.

    An entry has a `mac`, and the `name` of the meter that last had it. `sizes` is null without a modem.
    """
    name, network = ListName(request.choice("list", list(ListName), ListName.DENY)), request.parts.network
    both = network.admission.lists if network else {}
    some, paging = request.paged(sorted(both.get(name, ())), 25)
    meters = {address: request.parts.registry.listed_at(address) for address in map(mac_location, some)}
    return {
        "list": name,
        "sizes": {one: len(macs) for one, macs in both.items()} or None,
        "entries": [{"mac": mac, "name": str(meter) if meter else None} for mac, meter in meters.items()],
        "paging": paging,
    }


async def _edit(request: Request, *, remove: bool) -> Done:
    if not (network := request.parts.network):
        raise Conflict("This concentrator has no modem configured.")
    name = ListName(request.choice("list", list(ListName)))
    try:
        after = await _desk(network, request.parts.registry).edit(
            name,
            request.texts("nodes"),
            request.who,
            remove=remove,
            everyone=request.flag("all"),
            force=request.flag("force"),
        )
    except NeedsForce as error:
        raise Conflict(f"Nothing has changed: {error}. If you mean that, force it.") from None
    words = {0: "is empty", 1: "has 1 address"}.get(len(after), f"has {len(after)} addresses")
    return Done(f"The {name} list {words} now.", {"size": len(after)})


@action("/network/lists/add", Role.ADMINISTRATOR)
async def add(request: Request) -> Done:
    """Puts `nodes` (meters' names or ids, or MAC addresses), or with `all` every listed meter, on the `list`.

    Those who are no longer admitted are put out at once. If that hits meters that are not named, it needs `force`.
    Gives the list's `size`.
    """
    return await _edit(request, remove=False)


@action("/network/lists/remove", Role.ADMINISTRATOR)
async def remove(request: Request) -> Done:
    """Takes `nodes`, or `all`, off the `list`. Taking the last nodes off the allow list by name needs `force`."""
    return await _edit(request, remove=True)
