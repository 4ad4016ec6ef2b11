"""The web UI. Its libraries are loaded only if it is configured."""

from typing import TYPE_CHECKING, Any

from dcu.cli.wiring.assembly import Assembly
from dcu.host.parts import Host
from dcu.security.accounts import Accounts

if TYPE_CHECKING:
    from webui.server import WebServer


async def wire(assembly: Assembly, host: Host, **services: Any) -> "WebServer | None":
    """`services` are the fields of webui's Parts that the assembly lacks."""
    settings, core = assembly.settings, assembly.core
    accounts = Accounts(core.database, core.events, assembly.clock)
    if not settings.web:
        return None

    from webui.certificate import WebCertificate
    from webui.parts import Parts
    from webui.server import WebServer
    from webui.sessions import Sessions

    parts = Parts(
        settings=settings,
        clock=assembly.clock,
        version=assembly.version,
        fleet=assembly.fleet,
        network=assembly.network,
        host=host,
        troubles=assembly.troubles,
        accounts=accounts,
        sessions=Sessions(accounts, core.events),
        certificate=None if settings.web.plain_http else WebCertificate(settings.web, host.identity.name),
        **core._asdict(),
        **services,
    )
    server = WebServer(settings.web, parts)
    await server.start()
    assembly.stack.push_async_callback(server.close)
    assembly.keep_running(parts.sessions.run())

    async def tell_port(request: list[Any], who: str) -> int:
        return server.address.port

    assembly.orders["web port"] = tell_port
    return server
