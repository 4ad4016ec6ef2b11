"""A single-phase IDIS meter, as the Romanian distributor DEER specifies it."""

from collections.abc import Callable
from dataclasses import replace
from zoneinfo import ZoneInfo

from dcu.config.values import DAY
from dcu.dlms import axdr
from dcu.dlms.ciphering import Under
from dcu.dlms.cosem import AccessError, ClassId, CosemObject
from dcu.dlms.data import Data, octets, structure, u32
from dcu.dlms.gatekeeper import Policy, SecuritySetup
from dcu.dlms.initiate import USUAL_CONFORMANCE, Conformance, Terms
from dcu.dlms.notifications import DataNotification
from dcu.dlms.obis import Obis
from dcu.dlms.selection import Column
from dcu.dlms.services import Code, Item, Service
from dcu.dlms.timestamp import DeviationSign
from dcu.dlms.units import ScalerUnit
from dcu.lab.flash import FlashTraits
from dcu.lab.instrument import Instrument, Quantity
from dcu.lab.models.base import PRE_ESTABLISHED, PUBLIC, Model, register, registers
from dcu.lab.profile import Habits
from dcu.lab.pushes import Alarm
from dcu.lab.security import Security

_MANAGEMENT = 1
_AUTHENTICATION_KEY = bytes.fromhex("77BF7ABDFB5C0CCE2ECC674A5894C744")
_BROADCAST_COUNTER = Obis(0, 0, 43, 1, 1)
_CHECK_VALUES = {Obis(0, 0, 94, 40, 43, 0): Under.GLOBAL, Obis(0, 0, 94, 40, 43, 1): Under.BROADCAST}
_FRAUD_ALARM = 1 << 13
_MAX_PDU = 1224
_TIME_SHIFT_LIMIT = 120
_STEP_NOTED_ABOVE, _STEP_SPOILS_ABOVE = 60, 600


class Idis(Model):
    zone = ZoneInfo("Europe/Bucharest")
    sign = DeviationSign.REVERSED
    habits = Habits(null_times=True, null_values=True)
    broadcast_classes = (ClassId.CLOCK, ClassId.ACTIVITY_CALENDAR)
    refuses_long_steps = True
    """DEER's do. ERM Zapad's take any step."""

    def __init__(self, name: str, instrument: Instrument, can_capture: Callable[[Column], bool]) -> None:
        super().__init__(name, instrument, can_capture)
        instrument.step_noted_above, instrument.step_spoils_above = _STEP_NOTED_ABOVE, _STEP_SPOILS_ABOVE

    @staticmethod
    def name_for(number: int) -> str:
        return f"IDS10207{number:08d}"

    def security_setups(self) -> dict[int, Security]:
        security = self._security("management", "0-0:43.0.0", "0-0:43.1.0")
        security.setup.keys = replace(security.setup.keys, authentication=_AUTHENTICATION_KEY)
        return {_MANAGEMENT: security}

    def flash_traits(self) -> FlashTraits:
        return FlashTraits(b"P3.1.0", 192, verifying=5)

    def pre_established(self) -> SecuritySetup:
        return self.securities[_MANAGEMENT].setup

    def cover_alarm(self, number: int) -> Alarm:
        body = axdr.encode(structure(octets(self.name), u32(_FRAUD_ALARM)))
        return Alarm(PRE_ESTABLISHED, DataNotification(number, self._stamp(), body), self.securities[_MANAGEMENT].setup)

    def policies(self) -> dict[int, Policy]:
        public = Policy(Terms(Conformance.GET | Conformance.BLOCK_GET, _MAX_PDU))
        offer = Terms(USUAL_CONFORMANCE | Conformance.GENERAL_PROTECTION, _MAX_PDU)
        return {PUBLIC: public, _MANAGEMENT: Policy(offer, setup=self.securities[_MANAGEMENT].setup)}

    def permits(self, client: int, service: Service, item: Item) -> bool:
        is_public = self._is_public(item) or item.obis in (_BROADCAST_COUNTER, *_CHECK_VALUES)
        return client == _MANAGEMENT or (service is Service.GET and is_public)

    def identity(self) -> list[CosemObject]:
        limit = register(Obis(1, 0, 0, 9, 11), ScalerUnit.of("s"), lambda: u32(_TIME_SHIFT_LIMIT))
        security = self.securities[_MANAGEMENT]
        keys = [*security.check_values(_CHECK_VALUES), security.counter_object(_BROADCAST_COUNTER, Under.BROADCAST)]
        return [*self._names_and_firmware(Obis(1, 0, 0, 2, 0)), limit, *keys]

    def set_time(self, time: Data) -> None:
        step = abs(self.instrument.clock.read_setting(time) - self.instrument.meter_time)
        if self.refuses_long_steps and step > _TIME_SHIFT_LIMIT:
            raise AccessError(Code.OTHER_REASON)
        super().set_time(time)

    def metering(self) -> list[CosemObject]:
        def idle_quadrant(code: int) -> CosemObject:
            return register(Obis(1, 0, code, 8, 0), ScalerUnit.of("varh"), lambda: u32(0))

        load = [self.status_column, *registers("1.8.0", "2.8.0", "5.8.0", "6.8.0", "7.8.0", "8.8.0")]
        return [
            *self._measurements(),
            self._energy(Quantity.REACTIVE_IMPORT, 5),
            self._energy(Quantity.REACTIVE_EXPORT, 7),
            *map(idle_quadrant, (6, 8)),
            *(self._energy(Quantity.ACTIVE_EXPORT, 2, tariff) for tariff in (1, 2)),
            self._profile(Obis(1, 0, 99, 1, 0), load, 900, 4320),
            self._profile(Obis(1, 0, 99, 2, 0), [self.status_column, *registers("1.8.1", "1.8.2")], DAY, 240),
            self._profile(Obis(0, 0, 98, 1, 0), registers("1.8.1", "1.8.2", "2.8.1", "2.8.2"), 0, 13),
            *(self._log(number, depth) for number, depth in ((0, 100), (1, 30), (2, 10), (4, 100), (5, 100))),
            *self._supply(Obis(0, 0, 17, 0, 0)),
        ]
