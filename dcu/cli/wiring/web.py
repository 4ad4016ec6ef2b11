"""The web UI. Its libraries are loaded only if it is configured."""

import asyncio
import importlib
import os
from collections.abc import Collection
from functools import partial
from typing import TYPE_CHECKING, Any

from dcu.cli.wiring import user_orders
from dcu.cli.wiring.assembly import Assembly
from dcu.host.parts import Host
from dcu.host.reach import Doors
from dcu.security.accounts import Accounts
from dcu.security.installed import Keeping
from webui.sessions import Sessions

if TYPE_CHECKING:
    from dcu.dlms_server.server import DlmsServer
    from webui.server import WebServer

_WHILE_LOADING = {"SSL_CERT_FILE": os.devnull, "FROZENLIST_NO_EXTENSIONS": "1"}


def load_aiohttp() -> None:
    """Without 3 MB that it would hold for good: the system's CAs, which a download loads for itself, and libstdc++.

    This changes the environment for a moment, so it comes before any task or thread that reads it.
    """
    former = {name: os.environ.pop(name) for name in _WHILE_LOADING if name in os.environ}
    os.environ.update(_WHILE_LOADING)
    try:
        importlib.import_module("aiohttp")
    finally:
        for name in _WHILE_LOADING:
            del os.environ[name]
        os.environ.update(former)


class AllDoors:
    """DCSAP's, and the web server's, which comes later since it needs the host's services."""

    def __init__(self, dcsap: Doors) -> None:
        self.each: list[Doors | WebServer] = [dcsap]
        self.dlms: DlmsServer | None = None
        """Its ports are not switched, but its replies are waited for."""
        self.admit_only, self.contacts = dcsap.admit_only, dcsap.contacts

    async def deliver_replies(self) -> None:
        await asyncio.gather(*(doors.deliver_replies() for doors in (*self.each, self.dlms) if doors))

    async def open(self, services: Collection[str]) -> None:
        for doors in self.each:
            await doors.open(services)

    async def close_all_but(self, services: Collection[str]) -> None:
        for doors in self.each:
            await doors.close_all_but(services)


async def wire(assembly: Assembly, host: Host, doors: AllDoors, **services: Any) -> "WebServer | None":
    """`services` are the fields of webui's Parts that the assembly lacks."""
    settings, core = assembly.settings, assembly.core
    accounts = Accounts(core.database, core.events, assembly.clock)
    sessions = Sessions(accounts, core.events)
    assembly.orders["user"] = partial(user_orders.carry_out, accounts, sessions)
    if not settings.web:
        return None

    from webui.certificate import WebCertificate
    from webui.pages.meters.watch import watch_of
    from webui.parts import Parts
    from webui.server import WebServer

    keeping = Keeping(core.database, core.keyring.vault, core.events, assembly.clock)
    parts = Parts(
        settings=settings,
        clock=assembly.clock,
        version=assembly.version,
        fleet=assembly.fleet,
        network=assembly.network,
        host=host,
        troubles=assembly.troubles,
        accounts=accounts,
        sessions=sessions,
        certificate=None if settings.web.plain_http else WebCertificate(settings.web, host.identity.name, keeping),
        **core._asdict(),
        **services,
    )
    watch_of(parts)  # so that the days are counted before the first visitor comes
    server = WebServer(settings.web, parts)
    assembly.stack.push_async_callback(server.close)
    await server.start(host.services.switched_on)
    doors.each.append(server)
    for port in host.ports.values():
        port.witnesses.append(server.contacts)
    assembly.keep_running(sessions.run())

    async def status(request: list[Any], who: str) -> object:
        return {
            "on": server.is_on,
            "port": server.address.port,
            "problem": server.problem,
            "certificate_problem": parts.certificate.problem if parts.certificate else "",
            "fingerprint": parts.certificate.fingerprint if parts.certificate else "",
        }

    assembly.orders["web status"] = status
    return server
