"""Who reaches the modem through whom."""

from functools import lru_cache

from dcu.line.network import Network
from dcu.line.tree import WEAK_BELOW, Branch, Health, Trees
from dcu.meters.registry import Registry
from webui.pages.network import picture
from webui.routing import Data, NotFound, Request, Role, view

_SHOWN = "all", "relays", "trouble"


@lru_cache(maxsize=1)
def _trees(network: Network, registry: Registry) -> Trees:
    return Trees(network, registry)


def _node(branch: Branch) -> Data:
    parent = branch.parent if branch.parent and branch.parent.mac else None
    return {
        "mac": branch.mac or None,
        "name": branch.name,
        "device_id": branch.device_id,
        "state": branch.health,
        "parent": parent and parent.mac,
        "parent_name": parent and parent.name,
        "level": branch.level if branch.mac else None,
        "snr": branch.snr,
        "phase": branch.phase or None,
        "by_radio": branch.by_radio,
        "behind": branch.behind,
        "gone_behind": branch.gone_behind,
        "weak_behind": branch.weak_behind,
    }


def _picture(top: Branch) -> Data:
    def mark(spot: picture.Spot) -> Data:
        branch = spot.branch
        about = {"mac": branch.mac, "name": branch.name, "state": branch.health, "behind": branch.behind}
        return about | {"x": spot.x, "y": spot.y, "shape": spot.shape}

    drawn = picture.draw(top)
    rows = [
        _node(row.head.branch)
        | {"x": row.head.x, "y": row.head.y, "above": row.above and [row.above.x, row.above.y]}
        | {"marks": list(map(mark, row.marks)), "left_out": row.left_out}
        for row in drawn.rows
    ]
    return {"width": drawn.width, "height": drawn.height, "rows": rows}


@view("/network", Role.READER, "network/topology.html")
async def topology(request: Request) -> Data:
    """The `modem`, null if there is none, and the `nodes` of the power line by `page`, each before those behind it.

    `relay`, a MAC address, narrows them to those behind that node, which is then `top`, with its relays as `path`.
    `show` is all, relays or trouble. A node has `mac`, `name`, `device_id`, `parent` (a MAC address), `parent_name`,
    `level` (the number of relays on its way, or null if that is not known), `snr` in dB, `phase`, `by_radio`, and
    counts of the nodes `behind` it, `gone_behind` and `weak_behind`. Its `state` is present, weak (below `weak_below`
    dB), or gone, and then it has the place that it last had. `levels` counts the nodes that are there by level.
    It all may be 20 seconds old, and takes no air time. `picture` is the page's layout, and may change.
    """
    if not (network := request.parts.network):
        return {"modem": None, "nodes": []}
    tree, relay = await _trees(network, request.parts.registry).current(), request.text("relay", "").lower()
    if not (top := tree.by_mac.get(relay) if relay else tree.root):
        raise NotFound("No node on the power line has this address.")
    nodes, show = list(top.walk()) if relay else tree.in_order, request.choice("show", _SHOWN, "all")
    if show != "all":
        nodes = [one for one in nodes if (one.children if show == "relays" else one.health is not Health.PRESENT)]
    some, paging = request.paged(nodes, 25)
    known = [level for level in tree.levels if level is not None]
    return {
        "modem": {"kind": network.medium, "up": network.links.is_up},
        "levels": [tree.levels[level] for level in range(max(known, default=-1) + 1)],
        "weak_below": WEAK_BELOW,
        "top": _node(top),
        "path": list(map(_node, top.path()[1:-1])),
        "nodes": list(map(_node, some)),
        "paging": paging,
        "picture": _picture(top),
    }
