"""The daemon's services, as the DLMS server sees them."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import tzinfo
from typing import NamedTuple

from dcu.clock import Clock
from dcu.dlms.initiate import Terms
from dcu.dlms_server.addresses import Addresses
from dcu.dlms_server.alarms import Alarms
from dcu.dlms_server.clients import Client
from dcu.dlms_server.security_setups import SecuritySetups
from dcu.dlms_server.sentry import Sentry
from dcu.events.log import EventLog
from dcu.host.override import Override
from dcu.host.parts import Host
from dcu.line.broadcasting.broadcasts import Broadcasts
from dcu.objects.cached_profiles import CachedProfiles
from dcu.objects.concentrator import Troubles
from dcu.objects.devices import Devices
from dcu.objects.session import Peer
from dcu.profiles.cache import Cache
from dcu.security.own_keys import OwnKeys


@dataclass(frozen=True, slots=True, kw_only=True)
class Parts:
    clock: Clock
    zone: tzinfo
    version: str
    host: Host
    may_set_clock: bool
    troubles: Troubles
    events: EventLog
    devices: Devices
    profiles: CachedProfiles
    cache: Cache
    broadcasts: Broadcasts | None
    keys: OwnKeys
    setups: SecuritySetups
    addresses: Addresses
    alarms: list[Alarms]
    sentry: Sentry
    idle_timeout: Override[int]


class Caller(NamedTuple):
    """A client in one association, as the objects see it."""

    client: Client
    peer: Peer
    address: int
    """Of the logical device."""
    port: int
    """Our TCP port."""
    title: Callable[[], bytes]
    terms: Callable[[], Terms]
