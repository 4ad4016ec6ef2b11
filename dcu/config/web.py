"""The [web] section."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from dcu.config import values
from dcu.config.toml import Table
from dcu.config.values import Endpoint, Network

PORT = 8443
OWN_CERTIFICATE = "web.pem"
"""In the state folder, with its key."""


@dataclass(frozen=True, slots=True)
class WebSettings:
    listen: Endpoint
    allow: tuple[Network, ...]
    plain_http: bool
    certificate_and_key: tuple[Path, Path] | None
    own_certificate: Path

    def url(self, address: Endpoint | None = None) -> str:
        return f"{'http' if self.plain_http else 'https'}://{address or self.listen}/"


def web(table: Table, place: Callable[[str], Path], state_dir: Path) -> WebSettings | None:
    table.only("listen", "allow", "plain_http", "certificate", "key")
    if not table.names():
        return None
    table.require("listen", f'"0.0.0.0:{PORT}"')
    listen = table.value("listen", partial(Endpoint.parse, default_port=PORT), "")
    certificate, key = table.optional("certificate", place), table.optional("key", place)
    if certificate or key:
        table.require("certificate", '"tls/web.pem"')
        table.require("key", '"tls/web.key"')
    if plain_http := table.flag("plain_http", False):
        if not listen.is_loopback:
            raise table.error("plain_http", "passwords would cross the network in the clear; listen on 127.0.0.1")
        if certificate:
            raise table.error("plain_http", "a certificate is given too; keep one of the two")
    allow = table.values("allow", values.network, ["0.0.0.0/0", "::/0"])
    files = (certificate, key) if certificate and key else None
    return WebSettings(listen, allow, plain_http, files, state_dir / OWN_CERTIFICATE)
