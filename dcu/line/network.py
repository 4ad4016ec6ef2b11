"""The modem that the configuration names, and what operators may ask of its network."""

import asyncio
import contextlib
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

from dcu.config.links import ModemSettings
from dcu.events.log import EventLog
from dcu.events.reasons import Incident
from dcu.line.admission import Admission, ListName
from dcu.line.g3_memory import G3Memory
from dcu.line.prime_settings import PrimeSettings
from dcu.meters.links.link import LinkWatcher, Medium
from dcu.meters.links.power_line import PowerLineLinks, mac_of
from dcu.meters.meter import Inaccessible, Meter
from dcu.meters.registry import Registry
from dcu.security.vault import Vault
from dcu.store.database import Database
from dcu.tasks import Tasks
from plc.modem import Modem, Node, NotSent, Position
from plc.prime.driver import PrimeModem
from plc.prime.options import PrimeOptions

if TYPE_CHECKING:
    from plc.g3.driver import G3Modem

_BETWEEN_MEASUREMENTS = 10.0


class Place(NamedTuple):
    node: Node
    position: Position | None
    meter: Meter | None
    """None until it has given its name."""


class Network:
    def __init__(
        self,
        settings: ModemSettings,
        watcher: LinkWatcher,
        registry: Registry,
        database: Database,
        vault: Vault,
        events: EventLog,
    ) -> None:
        self._registry = registry
        self._events = events
        self._tasks = Tasks()
        self._unmeasured: dict[Meter, None] = {}
        self.medium = Medium(settings.kind)
        self.admission = Admission(settings.kind, database, vault, events)
        self.prime: PrimeSettings | None = None
        self.modem: Modem
        self._g3: G3Modem | None = None
        if isinstance(settings.options, PrimeOptions):
            self.prime = PrimeSettings(settings.options, database, events)
            options = self.prime.options
            self.modem = PrimeModem(
                settings.port, settings.baud, settings.mac, options=options, admission=self.admission
            )
        else:
            from plc.g3 import driver

            memory = G3Memory(database, vault)
            self.modem = self._g3 = driver.G3Modem(
                settings.port, settings.baud, settings.options, self.admission, memory
            )
        self.links = PowerLineLinks(self.modem, self.medium, watcher, events)
        self._bar_the_unadmitted()

    async def run(self) -> None:
        try:
            await self.modem.run(self.links)
        finally:
            await self._tasks.close()

    @property
    def is_rotating(self) -> bool:
        return self._g3 is not None and self._g3.is_rotating

    @property
    def own_mac(self) -> bytes:
        """The modem's. Empty until it has told it."""
        modem = self.modem
        if self._g3:
            return self._g3.eui
        return (modem.board.mac or b"") if isinstance(modem, PrimeModem) and modem.board else b""

    def topology(self) -> Iterator[Place]:
        for node, link in list(self.links.by_node.items()):
            meter = self._registry.listed_at(link.location)
            yield Place(node, link.position(), meter if meter and meter.link is link else None)

    async def set_list(self, name: ListName, macs: frozenset[bytes], who: str) -> bool:
        """Whether it is on disk."""
        stored = await self.admission.replace(name, macs, who)
        self._bar_the_unadmitted()
        self.modem.admission_changed()
        return stored

    def rotate_group_key(self, who: str) -> bool:
        """Whether it has begun. An event tells how it ended."""
        if not (self._g3 and self.links.is_up) or self.is_rotating:
            return False
        self._events.audit(who, "a new G3 group key is ordered")
        self._tasks.spawn(self._rotate(self._g3))
        return True

    def consider(self, meter: Meter) -> None:
        """A PRIME modem tells a node's phase only on request, so each meter is asked until that is known."""
        if self.prime and meter.record.medium == self.medium and not meter.record.phase:
            if not self._unmeasured:
                self._tasks.spawn(self._measure())
            self._unmeasured[meter] = None

    async def _measure(self) -> None:
        while self._unmeasured:
            await asyncio.sleep(_BETWEEN_MEASUREMENTS)
            meter = next(iter(self._unmeasured))
            with contextlib.suppress(NotSent):
                if meter.link:
                    await meter.link.measure()
                    self._registry.save(meter)
            del self._unmeasured[meter]

    async def _rotate(self, modem: "G3Modem") -> None:
        try:
            left_behind = await modem.rotate_group_key()
        except NotSent as error:
            self._events.incident(Incident.ROTATION_FAILED, f"the G3 group key stays: {error}")
        else:
            behind = " ".join(mac.hex(":") for mac in left_behind) or "none"
            self._events.incident(Incident.KEYS_ROTATED, f"the G3 group key is changed; left to join again: {behind}")

    def _bar_the_unadmitted(self) -> None:
        for meter in self._registry.listed_on(self.medium):
            admitted = self.admission.admits(mac_of(meter.record))
            meter.bar(None if admitted else lambda: Inaccessible("it is not admitted to the network"))
