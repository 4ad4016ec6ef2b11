"""PRIME's upgrade of the meters' modems, and the orders that `dcu modem` gives for it."""

import base64
from functools import partial
from typing import Any

from dcu.cli.wiring.assembly import Assembly
from dcu.control import Declined, UnknownOrder
from dcu.dlms.data import printable
from dcu.line.upgrades.modem_upgrades import ModemUpgrades, UnknownMeter
from dcu.line.upgrades.upgrade_job import NotAccepted, Order
from plc.prime.driver import PrimeModem
from plc.prime.upgrade import Identity


def wire(assembly: Assembly) -> ModemUpgrades | None:
    network, core = assembly.network, assembly.core
    if not (network and isinstance(network.modem, PrimeModem)):
        assembly.orders["modem"] = partial(_decline, "a G3 modem" if network else "no modem")
        return None
    upgrades = ModemUpgrades(
        network.modem.upgrader,
        network.links,
        core.registry,
        core.database,
        core.events,
        assembly.clock,
        assembly.settings.state_dir,
    )
    assembly.orders["modem"] = partial(_carry_out, upgrades)
    assembly.keep_running(upgrades.run())
    return upgrades


async def _decline(modem: str, request: list[Any], who: str) -> object:
    raise Declined(f"only PRIME reads and upgrades the firmware of the meters' modems, and this daemon has {modem}")


async def _carry_out(upgrades: ModemUpgrades, request: list[Any], who: str) -> object:
    """A meter that is not known has an exit code of its own, so it is told apart from other refusals."""
    try:
        match request:
            case ["start", dict(order), str(image), list() | None as meters]:
                await upgrades.start(Order.of(order), base64.b64decode(image), meters, who)
                return upgrades.status()
            case ["status"]:
                return upgrades.status()
            case ["abort", list() | None as meters]:
                return {"aborted": await upgrades.abort(meters, who)}
            case ["nodes", list() | None as meters]:
                return {"nodes": [upgrades.describe(mac) for mac in upgrades.resolve(meters)]}
            case ["version", str(mac)]:
                identity = await upgrades.identity(bytes.fromhex(mac.replace(":", "")))
                texts = map(printable, identity) if identity else [None] * len(Identity._fields)
                return dict(zip(Identity._fields, texts, strict=True))
    except UnknownMeter as error:
        return {"unknown": str(error)}
    except NotAccepted as error:
        raise Declined(str(error)) from None
    raise UnknownOrder
