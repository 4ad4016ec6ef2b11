"""What the client commands share: where the concentrator is, TLS, and what a failure means for the exit code."""

import argparse
import os
from collections.abc import Awaitable, Callable
from contextlib import AbstractAsyncContextManager
from pathlib import Path

from dcu.api import Client, ConnectionFailed, DcsapError, DcuError, Status, connect
from dcu.cli.common import CommandError, Exit, whole_number
from dcu.config.settings import DCSAP_PORT, TLS_PORT
from dcu.config.values import Endpoint

Command = Callable[[Client, argparse.Namespace], Awaitable[None]]

_EXITS: dict[int, Exit] = {Status.EUNKNOWN: Exit.UNKNOWN_METER, Status.ETIMEOUT: Exit.TIMEOUT}


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--host", help="HOST or HOST:PORT of the concentrator ($DCU_HOST, else 127.0.0.1)")
    parser.add_argument("--port", type=whole_number(1, 65535), help=f"its port ({DCSAP_PORT}; {TLS_PORT} with TLS)")
    parser.add_argument("--json", action="store_true", help="print JSON")
    tls = parser.add_argument_group("TLS")
    tls.add_argument("--ca", metavar="FILE", help="use TLS, and trust this CA ($DCU_CA)")
    tls.add_argument("--cert", metavar="FILE", help="our certificate ($DCU_CERT)")
    tls.add_argument("--key", metavar="FILE", help="its key, if that is not in the same file ($DCU_KEY)")
    tls.add_argument("--server-name", metavar="NAME", help="in the concentrator's certificate, if that is not HOST")
    parser.set_defaults(timeout=60, role="management", cache=True)


def session(options: argparse.Namespace) -> AbstractAsyncContextManager[Client]:
    """Raises ValueError."""
    ca, certificate, key = (
        getattr(options, name) or os.environ.get(f"DCU_{name.upper()}") for name in ("ca", "cert", "key")
    )
    context = None
    if ca or certificate or key or options.server_name:
        if not (ca and certificate):
            raise ValueError("TLS needs both --ca and --cert")
        from dcu.security import certificates, tls

        try:
            context = tls.client_context(Path(ca), Path(certificate), Path(key or certificate))
        except certificates.CertificateError as error:
            raise ValueError(str(error)) from None
    address = options.host or os.environ.get("DCU_HOST") or "127.0.0.1"
    host, port = Endpoint.parse(address, TLS_PORT if context else DCSAP_PORT)
    return connect(
        host,
        options.port or port,
        timeout=options.timeout,
        role=options.role,
        cache=options.cache,
        tls=context,
        server_name=options.server_name,
    )


async def run(command: Command, options: argparse.Namespace, *, changes: bool = False) -> None:
    """Raises CommandError."""
    connected = False
    try:
        async with session(options) as client:
            connected = True
            await command(client, options)
    except ValueError as error:
        raise CommandError(str(error), Exit.USAGE) from None
    except DcuError as error:
        code = exit_code(error)
        advice = "; dcu meters shows those that have joined so far" if code is Exit.UNKNOWN_METER else ""
        if changes and connected and code in (Exit.TIMEOUT, Exit.NO_CONNECTION):
            advice = "; it may have been carried out, so read the value before you repeat it"
        raise CommandError(f"{error}{advice}", code) from None


def exit_code(error: DcuError) -> Exit:
    if isinstance(error, DcsapError):
        return _EXITS.get(error.status, Exit.UNAVAILABLE)
    return Exit.NO_CONNECTION if isinstance(error, ConnectionFailed) else Exit.FAILED
