"""The addresses of the WAN and the LAN port."""

from ipaddress import IPv4Network

from dcu.host import addressing
from dcu.host.addressing import DHCP, Address
from dcu.host.ports import Port
from dcu.host.system import Refused
from webui.routing import Data, Done, NotFound, Request, Role, action, view

_STATIC = "static"


@view("/settings/network", Role.READER, "settings/network.html")
async def network(request: Request) -> Data:
    """`ports` has `wan` and `lan`, each with its `interface` (null if it is not ours to set), `mode` (static, dhcp or
    null), the `address`, `netmask` and `gateway` that are set or leased, `undo_in_seconds` while a change waits to be
    confirmed, and the `problem` if it cannot be read. Also `undo_after_seconds` and `host_mode`.
    """
    host = request.parts.settings.host
    ports = {name: await _state(request, port) for name, port in request.parts.host.ports.items()}
    return {"ports": ports, "undo_after_seconds": host.undo_after, "host_mode": host.mode}


@action("/settings/network/{port}", Role.ADMINISTRATOR)
async def set_port(request: Request) -> Done:
    """Tries a new setting on `wan` or `lan`, just after the answer. `mode` is dhcp, or static with `address`, `netmask`
    (or a prefix length) and an optional `gateway`. It is undone unless it is confirmed in time.
    """
    port, setting = _port(request), DHCP
    if request.choice("mode", (_STATIC, DHCP)) == _STATIC:
        address, netmask = request.text("address", longest=15), request.text("netmask", longest=15)
        if (length := netmask.removeprefix("/")) in map(str, range(33)):
            netmask = str(IPv4Network(f"0.0.0.0/{length}").netmask)
        setting = f"{_STATIC} {address} {netmask} {request.text('gateway', '0.0.0.0', longest=15)}"
    await port.change([setting], request.who)
    name = port.name.upper()
    return Done(
        f"The {name} port is changing to {port.waiting}." if port.waiting else f"The {name} port is set so already."
    )


@action("/settings/network/{port}/confirm", Role.ADMINISTRATOR)
async def confirm_port(request: Request) -> Done:
    """Keeps the change that is on trial."""
    port = _port(request)
    await port.confirm(request.who)
    return Done(f"The {port.name.upper()} port keeps its new setting.")


def _port(request: Request) -> Port:
    if port := request.parts.host.ports.get(request.path["port"]):
        return port
    raise NotFound("The ports are wan and lan.")


async def _state(request: Request, port: Port) -> Data:
    host, waiting = request.parts.settings.host, port.waiting
    state: Data = dict.fromkeys(("interface", "mode", "address", "netmask", "gateway", "undo_in_seconds", "problem"))
    state["interface"] = host.interfaces[port.name] if port.is_ours else None
    try:
        setting, lease, _, left = (waiting, "", [], host.undo_after) if waiting else await port.status()
        address = Address.parse(lease) if lease else addressing.parse(setting) if setting else None
    except (Refused, ValueError) as error:
        return state | {"problem": str(error)}
    if address:
        own, gateway = address
        state |= {"address": str(own.ip), "netmask": str(own.netmask), "gateway": gateway and str(gateway)}
    return state | {"mode": setting.partition(" ")[0] or None, "undo_in_seconds": None if left is None else int(left)}
