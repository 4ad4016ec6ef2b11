"""How an upgrade of the meters' PRIME modems stands."""

from collections import Counter

from dcu.firmware.download import shown
from webui.routing import Data, Request, Role, view


@view("/firmware/modems", Role.READER, "firmware/modems.html")
async def modems(request: Request) -> Data:
    """Whether the meters' modems can be upgraded, which is `possible` only on PRIME, and the latest `upgrade` or null.

    That has the fields of `dcu modem upgrade status --json`, with its `nodes` by `page`, failed ones first, and their
    `counts` by state.
    """
    upgrades = request.parts.modem_upgrades
    if not (upgrade := upgrades and upgrades.status()):
        return {"possible": upgrades is not None, "upgrade": None}
    nodes, source = upgrade["nodes"], upgrade["source"]
    some, paging = request.paged(sorted(nodes, key=lambda node: node["state"] != "failed"), 25)
    upgrade |= {"nodes": some, "counts": Counter(node["state"] for node in nodes)}
    upgrade["source"] = shown(source) if "://" in source else source
    return {"possible": True, "upgrade": upgrade, "paging": paging}
