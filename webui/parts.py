"""The daemon's services, as the pages see them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from dcu.clock import Clock
from dcu.config.settings import Settings
from dcu.dcsap.server import Server
from dcu.delivery.courier import Courier
from dcu.events.log import EventLog
from dcu.firmware.meters.campaigns import Campaigns
from dcu.firmware.own_update import OwnUpdate
from dcu.host.parts import Host
from dcu.line.network import Network
from dcu.line.upgrades.modem_upgrades import ModemUpgrades
from dcu.meters.families import Families
from dcu.meters.fleet import Fleet
from dcu.meters.registry import Registry
from dcu.meters.rotation import Rotator
from dcu.objects.cached_profiles import CachedProfiles
from dcu.objects.concentrator import Statistics
from dcu.objects.numbers import StatusFlag
from dcu.profiles.cache import Cache
from dcu.profiles.collection.clocks import ClockKeeper
from dcu.profiles.collection.collector import Collector
from dcu.profiles.planning.agenda import Agenda
from dcu.profiles.retention import Retention
from dcu.security.accounts import Accounts
from dcu.security.keyring import Keyring
from dcu.security.own_keys import OwnKeys
from dcu.security.tls import TrustKeeper
from dcu.store.database import Database
from dcu.trace.tracer import Tracer
from webui.certificate import WebCertificate
from webui.sessions import Sessions

if TYPE_CHECKING:
    from dcu.dlms_server.server import DlmsServer


@dataclass(frozen=True, eq=False, kw_only=True)
class Parts:
    """There is one for each run of the daemon, so it can be the key to what a page keeps between requests."""

    settings: Settings
    clock: Clock
    version: str
    database: Database
    events: EventLog
    families: Families
    registry: Registry
    fleet: Fleet
    keyring: Keyring
    rotator: Rotator
    tracer: Tracer
    own_keys: OwnKeys
    network: Network | None
    """None without a modem."""
    cache: Cache
    collector: Collector
    agenda: Agenda
    retention: Retention
    keeper: ClockKeeper
    profiles: CachedProfiles
    statistics: Statistics
    server: Server
    trust: TrustKeeper | None
    """None without [dcsap.tls]."""
    dlms: "DlmsServer | None"
    """None without [dlms]."""
    host: Host
    troubles: list[tuple[StatusFlag, Callable[[], bool]]]
    campaigns: Campaigns
    modem_upgrades: ModemUpgrades | None
    """None but on PRIME."""
    courier: Courier | None
    """None unless delivery is configured."""
    own_update: OwnUpdate
    accounts: Accounts
    sessions: Sessions
    certificate: WebCertificate | None
    """None on plain HTTP."""
