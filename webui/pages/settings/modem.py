"""The power-line modem."""

import asyncio
import contextlib
from dataclasses import asdict
from weakref import WeakKeyDictionary

from dcu.line.network import Network
from plc.modem import NotSent
from plc.prime.driver import PrimeModem
from plc.prime.numbers import CHANNELS
from plc.prime.options import PrimeOptions, channels_in
from webui.routing import BadInput, Conflict, Data, Done, Request, Role, action, view

_PATIENCE = 5.0
_FRESH_FOR = 10.0

_counters: WeakKeyDictionary[Network, tuple[float, dict[str, int]]] = WeakKeyDictionary()


@view("/settings/modem", Role.READER, "settings/modem.html")
async def modem(request: Request) -> Data:
    """`modem` is null without one. It has `kind`, `port`, `baud`, `up`, `mac`, the number of `nodes`,
    `damaged_frames` on the serial port, and its own `counters`. On PRIME, `prime` has its `firmware`, `protocol`,
    what is `in_use`, what is `chosen` for the next start, and `restart_needed`. On G3, `g3` has the `configured`
    options and whether the group key is `rotating`.
    """
    network, settings = request.parts.network, request.parts.settings.modem
    if not (network and settings):
        return {"modem": None, "prime": None, "g3": None}
    common = {
        "kind": settings.kind,
        "port": settings.port,
        "baud": settings.baud,
        "up": network.links.is_up,
        "mac": modem_address(network),
        "nodes": len(network.links.by_node),
        "damaged_frames": network.modem.dropped,
        "counters": await modem_counters(network),
    }
    if isinstance(settings.options, PrimeOptions):
        return {"modem": common, "prime": await _prime(network), "g3": None}
    configured = {name: one.hex() if isinstance(one, bytes) else one for name, one in asdict(settings.options).items()}
    return {"modem": common, "prime": None, "g3": {"configured": configured, "rotating": network.is_rotating}}


@action("/settings/modem/prime", Role.ADMINISTRATOR)
async def set_prime(request: Request) -> Done:
    """Sets PRIME's `channels`, a list of numbers from 1 to 8, or `mac_bc`, or both, from the next start."""
    if not (request.parts.network and (prime := request.parts.network.prime)):
        raise Conflict("this unit has no PRIME modem")
    wanted: dict[str, int | bool] = {}
    if channels := set(request.texts("channels")):
        if not channels <= set(map(str, CHANNELS)):
            raise BadInput("The channels are 1 to 8.", "channels")
        wanted["channel_mask"] = sum(1 << int(channel) - 1 for channel in channels)
    if request.has("mac_bc"):
        wanted["mac_bc"] = request.flag("mac_bc")
    if not wanted:
        raise BadInput("Choose at least one channel, or a compatibility.", "channels")
    for name, value in wanted.items():
        if value != getattr(prime.options, name) and not await prime.change(name, value, request.who):
            raise Conflict(f"the database cannot be written: {request.parts.database.failure}")
    return Done("Saved. The modem gets it at the next restart.")


@action("/settings/modem/group-key", Role.ADMINISTRATOR)
async def rotate_group_key(request: Request) -> Done:
    """Begins to give the G3 network a new group key. An event tells how it ended."""
    network = request.parts.network
    if not network or network.prime:
        raise Conflict("this unit has no G3 modem")
    if not network.rotate_group_key(request.who):
        raise Conflict("the group key is being changed already" if network.is_rotating else "the modem does not answer")
    await request.parts.events.flush()
    return Done("The group key is being changed. An event will tell how it ended.")


def modem_address(network: Network | None) -> str | None:
    return network.own_mac.hex(":") if network and network.own_mac else None


async def modem_counters(network: Network) -> dict[str, int]:
    """They cost no air time, but share the serial port with the data, so the modem is not asked often."""
    now = asyncio.get_running_loop().time()
    asked_at, counters = _counters.get(network, (None, {}))
    if asked_at is None or now - asked_at >= _FRESH_FOR:
        _counters[network], counters = (now, counters), {}
        with contextlib.suppress(NotSent, TimeoutError):
            async with asyncio.timeout(_PATIENCE):
                counters = await network.modem.counters()
        _counters[network] = now, counters
    return counters


async def _prime(network: Network) -> Data:
    device, settings, in_use = network.modem, network.prime, None
    assert settings and isinstance(device, PrimeModem)
    with contextlib.suppress(NotSent, TimeoutError):
        async with asyncio.timeout(_PATIENCE):
            found = await device.settings()
        in_use = {"channel": found.channel, "mac_bc": found.mac_bc, "security_profile": found.security_profile}
    chosen, board = settings.options, device.board
    return {
        "firmware": board.version if board else None,
        "protocol": ("1.4" if board.is_1_4 else "1.3.6") if board else None,
        "in_use": in_use,
        "chosen": {"channels": channels_in(chosen.channel_mask or 0), "mac_bc": chosen.mac_bc},
        "restart_needed": chosen != settings.at_start,
    }
