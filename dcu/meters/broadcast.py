"""One unconfirmed request for every meter on the power line."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

from dcu.dlms import apdu
from dcu.dlms.ciphering import OVERHEAD, Protection, Under
from dcu.dlms.security import Context, Keys
from dcu.dlms.services import HIGH_PRIORITY, Request
from dcu.meters.links.power_line import PowerLineLinks
from dcu.meters.meter import Meter
from dcu.security.counters import Exhausted, NotReserved
from dcu.security.credentials import Role, Secret
from dcu.security.keyring import Keyring
from plc.modem import NotSent


@dataclass(frozen=True, slots=True)
class Seal:
    """How a broadcast is addressed and protected. Meters with equal seals can take the same one."""

    client: int
    protection: Protection = Protection.NONE
    keys: Keys = field(default_factory=Keys)
    general: bool = False

    @classmethod
    def of(cls, meter: Meter, role: Role) -> "Seal | None":
        """None if a key is missing."""
        access, suite, client = meter.access, meter.access.suite(role), meter.family.clients[role].address
        if not suite.protection:
            return cls(client)
        needed = [Secret.BROADCAST, *[Secret.AUTHENTICATION] * (Protection.AUTHENTICATED in suite.protection)]
        keys = {str(kind): access.secret(role, kind) for kind in needed}
        return cls(client, suite.protection, Keys(**keys), suite.general_ciphering) if all(keys.values()) else None

    def opens_for(self, meter: Meter, own: "Seal") -> bool:
        """A meter whose seal is `own` also takes what is protected better than it asks, if it has the key."""
        if own.client != self.client or own.protection not in self.protection:
            return False
        return not self.protection or meter.access.secret(Role.BROADCAST, Secret.BROADCAST) == self.keys.broadcast

    @property
    def overhead(self) -> int:
        """At most."""
        return OVERHEAD * bool(self.protection)


class Broadcaster:
    def __init__(self, links: PowerLineLinks, keyring: Keyring) -> None:
        self.links = links
        self._keyring = keyring

    async def send(self, request: Request | Callable[[], Request], seal: Seal) -> None:
        """At once: the caller takes its turn on the line, if it needs one. Raises NotSent.

        A request that goes stale can be made at the last moment, after any wait for the disk.
        """

        def encoded() -> bytes:
            return apdu.encode(replace(request() if callable(request) else request, invoke=HIGH_PRIORITY))

        if not seal.protection:
            raw = encoded()
        else:
            counter = self._keyring.counters.of(seal.keys.broadcast)
            context = Context(seal.keys, seal.protection, self._keyring.title, counter.take, general=seal.general)
            try:
                await counter.prepare()
                raw = context.seal(encoded(), Under.BROADCAST)
            except (NotReserved, Exhausted):
                raise NotSent("no frame counter can be had") from None
        await self.links.broadcast(seal.client, raw)
