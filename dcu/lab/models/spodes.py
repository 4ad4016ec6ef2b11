"""A single-phase SPODES meter (category D), as Rosseti's standard has it."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import ClassVar
from zoneinfo import ZoneInfo

from dcu.config.values import DAY
from dcu.dlms import axdr
from dcu.dlms.cosem import CLOCK_TIME, AccessError, ClassId, CosemObject, Outcome, constant
from dcu.dlms.data import Data, array, enum, octets, structure, u8, u16, u32
from dcu.dlms.gatekeeper import Policy
from dcu.dlms.initiate import Conformance, Terms
from dcu.dlms.notifications import CONFIRMED_NOTIFICATION, DataNotification
from dcu.dlms.obis import Obis
from dcu.dlms.selection import Column
from dcu.dlms.services import Code, Item, Service
from dcu.dlms.units import ScalerUnit
from dcu.lab.flash import FlashTraits
from dcu.lab.happenings import Happening
from dcu.lab.instrument import Quantity, RowStatus
from dcu.lab.models.base import PUBLIC, Model, data, register, registers
from dcu.lab.profile import Habits, Profile
from dcu.lab.pushes import Alarm
from dcu.lab.security import Security

_READER, _CONFIGURATOR, _PUSH = 32, 48, 64
_COVER_ALARM = 1 << 4
_SHIFT_METHOD = 6
_SHIFT_PER_DAY = 900
_RUNNING_TIME = Column(ClassId.REGISTER, Obis(0, 0, 96, 8, 0))
_PORT = Column(ClassId.DATA, Obis(0, 0, 96, 12, 4))
_PLC_ON_PORT_2 = 3 << 3 | 2
_POWER_LOG, _PROGRAMMING_LOG, _TAMPER_LOG, _ACCESS_LOG = 2, 3, 4, 6


class Spodes(Model):
    zone = ZoneInfo("Europe/Moscow")
    habits = Habits(local_bounds=True)
    status_column = Column(ClassId.DATA, Obis(0, 0, 96, 5, 129))
    status_bits: ClassVar[Mapping[RowStatus, int]] = {
        RowStatus(0): 0x01,
        RowStatus.DAYLIGHT_SAVING: 0x02,
        RowStatus.POWER_DOWN: 0x04,
        RowStatus.CLOCK_ADJUSTED: 0x08,
    }
    event_codes: ClassVar[Mapping[Happening, tuple[int, int]]] = {
        Happening.POWER_DOWN: (_POWER_LOG, 1),
        Happening.POWER_UP: (_POWER_LOG, 2),
        Happening.REMOTE_DISCONNECT: (_POWER_LOG, 3),
        Happening.REMOTE_CONNECT: (_POWER_LOG, 4),
        Happening.RELAY_READY: (_POWER_LOG, 5),
        Happening.LOCAL_DISCONNECT: (_POWER_LOG, 8),
        Happening.CLOCK_SET_TO: (_PROGRAMMING_LOG, 3),
        Happening.CALENDAR_ACTIVATED: (_PROGRAMMING_LOG, 9),
        Happening.PROFILE_CLEARED: (_PROGRAMMING_LOG, 46),
        Happening.COVER_OPENED: (_TAMPER_LOG, 3),
        Happening.AUTHENTICATION_FAILED: (_ACCESS_LOG, 1),
        Happening.DECIPHERING_FAILED: (_ACCESS_LOG, 2),
        Happening.REPLAY: (_ACCESS_LOG, 2),
        Happening.FIRMWARE_ACTIVATED: (_PROGRAMMING_LOG, 65),
        Happening.FIRMWARE_REFUSED: (_ACCESS_LOG, 4),
        Happening.CLOCK_SHIFTED: (_PROGRAMMING_LOG, 68),
    }

    @staticmethod
    def name_for(number: int) -> str:
        return f"EMR02221{number:08d}"

    def security_setups(self) -> dict[int, Security]:
        return {_CONFIGURATOR: self._security("management", "0-0:43.0.2", "0-0:43.1.2")}

    def flash_traits(self) -> FlashTraits:
        return FlashTraits(b"4.12", 256, has_bitmap=False)

    def cover_alarm(self, number: int) -> Alarm:
        """A real one puts the list of these objects first."""
        log, code = self.event_codes[Happening.COVER_OPENED]
        last_record = structure(octets(bytes(Obis(0, 0, 99, 98, log))), u16(code))
        fields = enum(1), octets(self.name), octets(self.name[3:]), u32(_COVER_ALARM), u32(0xFFFFFFFF), last_record
        body = axdr.encode(structure(*fields)) + b"\0"  # the standard's own examples have this surplus byte
        return Alarm(_PUSH, DataNotification(CONFIRMED_NOTIFICATION | number, self._stamp(), body))

    def policies(self) -> dict[int, Policy]:
        public = Conformance.GET | Conformance.BLOCK_GET
        reader = public | Conformance.SELECTIVE_ACCESS | Conformance.ACTION
        configurator = reader | Conformance.SET | Conformance.BLOCK_SET
        return {
            PUBLIC: Policy(Terms(public, 1024)),
            _READER: Policy(Terms(reader, 1024), b"Reader"),
            _CONFIGURATOR: Policy(Terms(configurator, 1024), setup=self.securities[_CONFIGURATOR].setup),
        }

    def permits(self, client: int, service: Service, item: Item) -> bool:
        if client == PUBLIC:
            return service is Service.GET and (self._is_public(item) or item.obis == CLOCK_TIME.obis)
        is_shift = service is Service.ACTION and (item.obis, item.index) == (CLOCK_TIME.obis, _SHIFT_METHOD)
        is_reading = service is Service.GET and item.class_id != ClassId.SECURITY_SETUP
        return client == _CONFIGURATOR or is_reading or is_shift

    def identity(self) -> list[CosemObject]:
        lock = data(Obis(0, 0, 135, 200, 0), lambda: u8(self.flash.is_locked))
        metrology = data(Obis(0, 0, 96, 1, 2), lambda: octets("1.0"))  # no update changes it
        return [*self._names_and_firmware(Obis(0, 0, 96, 1, 8)), metrology, lock]

    def clock_methods(self) -> dict[int, Callable[[Data], Outcome]]:
        return {_SHIFT_METHOD: self._shift}

    def fills_in(self, profile: Profile, day_had_power: bool) -> bool:
        return day_had_power or super().fills_in(profile, day_had_power)

    def record(self, happening: Happening) -> None:
        if happening in self.event_codes:
            number, code = self.event_codes[happening]
            port = [u8(_PLC_ON_PORT_2)] if number == _PROGRAMMING_LOG else []
            code_cell, running_time = self.event_row(code)
            self.logs[number].add(self.instrument.meter_time, code_cell, *port, running_time)

    def event_row(self, code: int) -> Sequence[Data]:
        return [u16(code), u32(self.instrument.running_time)]

    def metering(self) -> list[CosemObject]:
        instrument = self.instrument
        increments = registers(*(f"{int(quantity)}.29.0" for quantity in Quantity))
        load = [*increments, *registers("12.7.0"), self.status_column, _RUNNING_TIME]
        totals = registers("1.8.1", "1.8.2", "1.8.3", "1.8.4", "1.8.0", "2.8.0", "3.8.0", "4.8.0")
        return [
            *self._measurements(voltage=12, current=11),
            *map(self._increment, Quantity),
            register(_RUNNING_TIME.obis, ScalerUnit.of("s"), lambda: u32(instrument.running_time)),
            data(_PORT.obis, lambda: u8(_PLC_ON_PORT_2)),
            self._profile(Obis(1, 0, 99, 1, 0), load, 1800, 8640),
            self._load_scalers(increments),
            self._profile(Obis(1, 0, 98, 2, 0), totals, DAY, 123),
            self._profile(Obis(1, 0, 98, 1, 0), totals, 0, 36),
            *(
                self._log(number, 100, _RUNNING_TIME, clearable=number < 4)
                for number in (1, _POWER_LOG, _TAMPER_LOG, _ACCESS_LOG, 7)
            ),
            self._log(_PROGRAMMING_LOG, 100, _PORT, _RUNNING_TIME, clearable=False),
            *self._supply(Obis(0, 0, 17, 0, 0)),
        ]

    def _increment(self, quantity: Quantity) -> CosemObject:
        """The profile counts in tenths. The register's own scaler is not the profile's, as the standard allows."""
        unit = ScalerUnit.of("Wh" if quantity <= Quantity.ACTIVE_EXPORT else "varh")
        read = self.instrument.joules_in_period
        return register(Obis(1, 0, int(quantity), 29, 0), unit, lambda: u32(read(quantity) // 360))

    @staticmethod
    def _load_scalers(increments: list[Column]) -> CosemObject:
        scalers = [ScalerUnit.of(unit, -1).to_data() for unit in ("Wh", "Wh", "varh", "varh")]
        attributes = {
            2: array([structure(*scalers)]),
            3: array(column._replace(attribute=3).to_data() for column in increments),
            4: u32(0),
            7: u32(1),
        }
        return CosemObject(ClassId.PROFILE, Obis(1, 0, 94, 7, 4), {n: constant(v) for n, v in attributes.items()})

    @cached_property
    def _shifted(self) -> Counter[int]:
        return Counter()

    def _shift(self, argument: Data) -> None:
        seconds, day = argument.as_int(-900, 900), self.instrument.clock.wall(self.instrument.meter_time) // DAY
        if self._shifted[day] + abs(seconds) > _SHIFT_PER_DAY:
            raise AccessError(Code.OTHER_REASON)
        self._shifted[day] += abs(seconds)
        self.instrument.shift_clock(seconds)
