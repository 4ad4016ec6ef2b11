"""The [dlms] section."""

from dataclasses import dataclass
from functools import partial

from dcu.config import values
from dcu.config.toml import Table
from dcu.config.values import Endpoint, Network
from dcu.dlms.wrapper import DEFAULT_PORT

IDLE_TIMEOUTS = range(10, 0x10000)
"""In seconds. The TCP-UDP setup has 16 bits for it."""


@dataclass(frozen=True, slots=True)
class DlmsPort:
    listen: Endpoint
    allow: tuple[Network, ...]


@dataclass(frozen=True, slots=True)
class DlmsSettings:
    remote: DlmsPort
    local: DlmsPort | None
    """The port for a technician's terminal, which goes before the head-end."""
    idle_timeout: int
    failures_for_alarm: int


def dlms(top: Table) -> DlmsSettings | None:
    if "dlms" not in top.names():
        return None
    table = top.section("dlms").only("listen", "allow", "idle_timeout", "failures_for_alarm", "local")
    local = table.section("local").only("listen", "allow")
    endpoint, loopback = partial(Endpoint.parse, default_port=DEFAULT_PORT), ["127.0.0.0/8", "::1"]
    listen, local_listen = table.value("listen", endpoint, "127.0.0.1"), local.optional("listen", endpoint)
    if "local" in table.names():
        local.require("listen", f'"127.0.0.1:{DEFAULT_PORT + 1}"')
    if local_listen == listen and listen.port:
        raise local.error("listen", "it is the same as dlms.listen; give another address or port")
    return DlmsSettings(
        DlmsPort(listen, table.values("allow", values.network, loopback)),
        DlmsPort(local_listen, local.values("allow", values.network, loopback)) if local_listen else None,
        table.value("idle_timeout", _idle_timeout, "180s"),
        table.number("failures_for_alarm", 3, 1, 255),
    )


def _idle_timeout(text: str) -> int:
    if (seconds := values.duration(text)) not in IDLE_TIMEOUTS:
        raise ValueError(f"must be from {IDLE_TIMEOUTS[0]}s to {IDLE_TIMEOUTS[-1]}s, not {seconds}s")
    return seconds
