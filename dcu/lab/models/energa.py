"""A meter as Energa-Operator buys them."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple
from zoneinfo import ZoneInfo

from dcu.config.values import DAY
from dcu.dlms import axdr
from dcu.dlms.ciphering import Protection
from dcu.dlms.cosem import Attribute, ClassId, CosemObject, Outcome
from dcu.dlms.data import Data, TypeMismatch, enum, octets
from dcu.dlms.gatekeeper import Policy, SecuritySetup
from dcu.dlms.initiate import USUAL_CONFORMANCE, Conformance, Terms
from dcu.dlms.notifications import EventNotification
from dcu.dlms.obis import Obis
from dcu.dlms.services import Item, Service
from dcu.lab.flash import FlashTraits
from dcu.lab.happenings import Happening
from dcu.lab.models.base import PUBLIC, Model, registers
from dcu.lab.pushes import Alarm
from dcu.lab.security import Security

BALANCING_NAME = "BAL2030000000"

_MANAGEMENT, _READING, _FIRMWARE = 1, 2, 3
_HOME_DISPLAY = Obis(0, 0, 96, 13, 0)  # the real object is not public, so this is the standard's consumer message
_LONGEST_MESSAGE = 1024


class _Make(NamedTuple):
    """How one manufacturer's meters differ. These are invented, and say nothing about any real product."""

    offer: Terms
    max_items: int
    flash: FlashTraits


_MAKES = {
    "SAG": _Make(Terms(USUAL_CONFORMANCE | Conformance.GENERAL_PROTECTION, 1024), 16, FlashTraits(b"V2.14", 192)),
    "LAB": _Make(Terms(USUAL_CONFORMANCE, 256), 8, FlashTraits(b"01.07.3", 128, forgets_activation=True)),
    "SIM": _Make(
        Terms(USUAL_CONFORMANCE & ~Conformance.MULTIPLE_REFERENCES, 247), 1, FlashTraits(b"R5", 200, verifying=8)
    ),
    "BAL": _Make(Terms(USUAL_CONFORMANCE, 1024), 16, FlashTraits(b"3.2.0", 512)),
}


class Energa(Model):
    zone = ZoneInfo("Europe/Warsaw")
    protection = Protection.NONE
    broadcast_classes = (ClassId.LIMITER,)
    passive_special_days = True

    @staticmethod
    def name_for(number: int) -> str:
        return f"{list(_MAKES)[(number - 1) % 3]}203{number:07d}"

    @cached_property
    def display(self) -> list[bytes]:
        """The latest messages that the in-home display received."""
        return []

    def security_setups(self) -> dict[int, Security]:
        return {
            client: self._security(role, f"0-0:43.0.{number}", f"0-1:43.1.{number}", self.protection)
            for client, role, number in (
                (_MANAGEMENT, "management", 3),
                (_READING, "reading", 2),
                (_FIRMWARE, "firmware", 4),
            )
        }

    def flash_traits(self) -> FlashTraits:
        return _MAKES[self.name[:3]].flash

    def pre_established(self) -> SecuritySetup:
        return self._broadcast_setup

    @cached_property
    def _broadcast_setup(self) -> SecuritySetup:
        management = self.securities[_MANAGEMENT].setup
        return SecuritySetup(management.title, management.keys)

    def cover_alarm(self, number: int) -> Alarm:
        log, code = self.event_codes[Happening.COVER_OPENED]
        item = Item(ClassId.DATA, Obis(0, 0, 96, 11, log), 2, data=axdr.encode(enum(code)))
        return Alarm(_MANAGEMENT, EventNotification(self._stamp(), item), self.securities[_MANAGEMENT].setup)

    def policies(self) -> dict[int, Policy]:
        make = _MAKES[self.name[:3]]
        private = {
            client: Policy(
                make.offer, None if security.setup.required else self.name[-8:].encode(), make.max_items, security.setup
            )
            for client, security in self.securities.items()
        }
        public = Policy(Terms(Conformance.GET | Conformance.BLOCK_GET, make.offer.max_pdu))
        return {PUBLIC: public, **private}

    def permits(self, client: int, service: Service, item: Item) -> bool:
        if client == PUBLIC:
            return service is Service.GET and self._is_public(item)
        is_update = client == _FIRMWARE and item.class_id == ClassId.IMAGE_TRANSFER
        return client == _MANAGEMENT or service is Service.GET or is_update or item.obis == self.securities[client].obis

    def identity(self) -> list[CosemObject]:
        return self._names_and_firmware(Obis(1, 0, 0, 2, 0))

    def clock_methods(self) -> dict[int, Callable[[Data], Outcome]]:
        return {6: lambda seconds: self.instrument.set_clock(self.instrument.meter_time + seconds.as_int(-900, 900))}

    def metering(self) -> list[CosemObject]:
        hourly, daily = registers("1.8.0", "2.8.0", "3.8.0", "4.8.0"), registers("1.8.0", "1.8.1", "1.8.2", "2.8.0")
        objects = [
            *self._measurements(),
            self._profile(Obis(1, 0, 99, 1, 0), [self.status_column, *hourly], 3600, 63 * 24),
            self._profile(Obis(1, 0, 99, 2, 0), [self.status_column, *daily], DAY, 400),
            self._log(0),
            self._log(1),
        ]
        if self.name == BALANCING_NAME:
            return objects
        display = Attribute(lambda: octets(self.display[-1] if self.display else b""), self._show)
        return [
            *objects,
            self._log(2),
            *self._supply(Obis(0, 0, 17, 0, 1)),
            CosemObject(ClassId.DATA, _HOME_DISPLAY, {2: display}),
        ]

    def _show(self, message: Data) -> None:
        if len(message.as_bytes()) > _LONGEST_MESSAGE:
            raise TypeMismatch("the message is too long")
        self.display[:] = [*self.display[-15:], message.as_bytes()]


class SecuredEnerga(Energa):
    """It takes HLS-GMAC only, with every message authenticated and encrypted."""

    protection = Protection.BOTH
