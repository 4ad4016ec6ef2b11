"""The [delivery] section."""

import ipaddress
from dataclasses import dataclass

from dcu.config.toml import Table, suggest
from dcu.config.values import Endpoint, duration
from dcu.dlms.wrapper import DEFAULT_PORT
from dcu.events.reasons import Reason

SMALLEST_PDU = 256

_ALARMS = [Reason.TAMPER, Reason.POWER_FAIL, Reason.SECURITY, Reason.METER_ALARM]


@dataclass(frozen=True, slots=True)
class DeliverySettings:
    to: Endpoint
    confirm: bool
    """Whether the head-end confirms each message. If not, its orderly close of the connection stands for that."""
    max_pdu: int
    timeout: int
    alarms: frozenset[Reason]


def delivery(top: Table) -> DeliverySettings | None:
    if "delivery" not in top.names():
        return None
    table = top.section("delivery").only("to", "confirm", "max_pdu", "timeout", "alarms")
    table.require("to", f'"HOST:{DEFAULT_PORT}"')
    settings = DeliverySettings(
        table.value("to", destination, ""),
        table.flag("confirm", True),
        table.number("max_pdu", 2048, SMALLEST_PDU, 65535),
        table.value("timeout", duration, "2m"),
        frozenset(table.values("alarms", _reason, list(map(str, _ALARMS)))),
    )
    if not 5 <= settings.timeout <= 3600:
        raise table.error("timeout", 'must be from "5s" to "1h"')
    return settings


def destination(text: str) -> Endpoint:
    to = Endpoint.parse(text, DEFAULT_PORT)
    if not to.port or len(to.host) > 253:
        raise ValueError("the name is too long" if to.port else f"the port cannot be 0; the usual is {DEFAULT_PORT}")
    if ":" in to.host or to.host.replace(".", "").isdigit():
        try:
            address = ipaddress.ip_address(to.host)
        except ValueError:
            raise ValueError(f"{to.host} is not an IP address") from None
        if address.is_unspecified or address.is_multicast:
            raise ValueError(f"{to.host} is not the address of one machine; give the head-end's")
    return to


def _reason(text: str) -> Reason:
    try:
        return Reason(text.strip().lower().replace("-", "_"))
    except ValueError:
        raise ValueError(f"{text!r} is not a kind of event; {suggest(text, list(Reason))}") from None
