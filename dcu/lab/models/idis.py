"""A single-phase IDIS meter, as the Romanian distributor DEER specifies it."""

from zoneinfo import ZoneInfo

from dcu.dlms.cosem import CURRENT_ASSOCIATION, DEVICE_NAME, AccessError, CosemObject
from dcu.dlms.data import Data, u32
from dcu.dlms.initiate import USUAL_CONFORMANCE, Conformance, Terms
from dcu.dlms.obis import Obis
from dcu.dlms.server import Policy
from dcu.dlms.services import Code, Item, Service
from dcu.dlms.timestamp import DeviationSign
from dcu.dlms.units import ScalerUnit
from dcu.lab.instrument import Quantity
from dcu.lab.models.base import PUBLIC, Model, register, registers
from dcu.lab.profile import DAY, Habits

_MANAGEMENT = 1
_MAX_PDU = 1224
_TIME_SHIFT_LIMIT = 120


class Idis(Model):
    zone = ZoneInfo("Europe/Bucharest")
    sign = DeviationSign.REVERSED
    habits = Habits(null_times=True, null_values=True)

    @staticmethod
    def name_for(number: int) -> str:
        return f"IDS10207{number:08d}"

    def policies(self) -> dict[int, Policy]:
        # A real one demands HLS of its management client. The lab has no HLS, so this one demands nothing.
        public = Policy(Terms(Conformance.GET | Conformance.BLOCK_GET, _MAX_PDU))
        return {PUBLIC: public, _MANAGEMENT: Policy(Terms(USUAL_CONFORMANCE, _MAX_PDU))}

    def permits(self, client: int, service: Service, item: Item) -> bool:
        is_public = service is Service.GET and item.obis in (DEVICE_NAME.obis, CURRENT_ASSOCIATION)
        return client == _MANAGEMENT or is_public

    def identity(self) -> list[CosemObject]:
        limit = register(Obis(1, 0, 0, 9, 11), ScalerUnit.of("s"), lambda: u32(_TIME_SHIFT_LIMIT))
        return [*self._texts(Obis(1, 0, 0, 2, 0), "P3.1.0"), self._image_transfer(192), limit]

    def set_time(self, time: Data) -> None:
        if abs(self.instrument.clock.read_setting(time) - self.instrument.meter_time) > _TIME_SHIFT_LIMIT:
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
