"""The demo's side of standard DLMS: its port, where it delivers to, and its keys."""

import secrets
from pathlib import Path

from dcu.cli import orders
from dcu.cli.common import CommandError
from dcu.cli.wiring import core
from dcu.clock import Clock
from dcu.config import delivery
from dcu.config.settings import Settings
from dcu.config.values import Endpoint
from dcu.dlms.ciphering import KEY_SIZE
from dcu.files import write_whole
from dcu.lab.tcp_port import HOST
from dcu.security import own_list
from dcu.security.credentials import Role
from dcu.security.own_keys import KINDS, ROLES
from dcu.store.database import StoreError

_CLIENTS = {Role.MANAGEMENT: "management, client 1", Role.READING: "reader, client 2"}


def receiver(text: str) -> Endpoint:
    """Raises ValueError."""
    endpoint = delivery.destination(text)
    if not endpoint.is_loopback:
        raise ValueError(f"the demo stays on this machine; write {HOST}:{endpoint.port}")
    return endpoint


def configuration(port: int | None, deliver_to: Endpoint | None) -> str:
    served = "" if port is None else f'\n[dlms]\nlisten = "{HOST}:{port}"\n'
    return served + (f'\n[delivery]\nto = "{deliver_to}"\n' if deliver_to else "")


async def provide_keys(config: Settings, clock: Clock, folder: Path) -> list[str]:
    """Draws those that are lacking, and writes a key list. Gives the lines that show them. Raises CommandError."""
    try:
        async with core.opened(config, clock) as parts:
            own = parts.own_keys
            drawn = {(r, kind): secrets.token_bytes(KEY_SIZE) for r in ROLES for kind in KINDS if not own.get(r, kind)}
            if drawn and not await own.change(drawn, "the demo", "the concentrator's own keys drawn"):
                raise StoreError("cannot store the concentrator's keys")
    except StoreError as error:
        raise CommandError(str(error)) from None
    write_whole(path := folder / "own-keys.csv", own_list.write(own).encode(), private=True)
    lines = [f"System title {own.title.hex().upper()}. The keys as they are at this start, also in {path}:"]
    for role, client in _CLIENTS.items():
        lines += [f"  {client}", *(f"    {kind.label:<20}{own.get(role, kind).hex().upper()}" for kind in KINDS)]
    return lines


async def port(state_dir: Path) -> int:
    return int((await orders.ask(state_dir, "dlms status"))["dlms"])


def welcome(port: int | None, deliver_to: Endpoint | None, keys: list[str]) -> list[str]:
    lines = [] if port is None else [f"DLMS on {HOST}:{port}: wrapper, HLS-GMAC, authenticated encryption"]
    lines += [f"Delivery to {deliver_to}"] if deliver_to else []
    return ["", *lines, *keys] if lines else []
