"""What the models share: the parts of a meter that the DLMS standard fixes."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from datetime import tzinfo
from functools import partial
from typing import ClassVar

from dcu.config.values import DAY
from dcu.dlms.ciphering import Protection
from dcu.dlms.cosem import (
    CLOCK_TIME,
    CURRENT_ASSOCIATION,
    DEVICE_NAME,
    Attribute,
    ClassId,
    CosemObject,
    Outcome,
    constant,
)
from dcu.dlms.data import Data, enum, i16, octets, u8, u16, u32
from dcu.dlms.gatekeeper import Policy, SecuritySetup
from dcu.dlms.obis import Obis
from dcu.dlms.selection import Column
from dcu.dlms.services import Item, Service
from dcu.dlms.timestamp import DateTime, DeviationSign
from dcu.dlms.units import ScalerUnit
from dcu.lab.flash import Flash, FlashTraits
from dcu.lab.happenings import Happening
from dcu.lab.instrument import Instrument, Quantity, RowStatus
from dcu.lab.profile import Habits, Profile
from dcu.lab.pushes import Alarm
from dcu.lab.security import Security
from dcu.lab.supply import IMPORT_POWER, Limiter
from dcu.lab.tariffs import TARIFFS

PUBLIC = 16
PRE_ESTABLISHED = 102

_LOG_CLEARED = 255
_MID_JANUARY = 1_768_478_400


def registers(*codes: str) -> list[Column]:
    return [Column(ClassId.REGISTER, Obis.parse(code)) for code in codes]


def data(obis: Obis, read: Callable[[], Data]) -> CosemObject:
    return CosemObject(ClassId.DATA, obis, {2: Attribute(read)})


def register(obis: Obis, scaler: ScalerUnit, read: Callable[[], Data]) -> CosemObject:
    return CosemObject(ClassId.REGISTER, obis, {2: Attribute(read), 3: constant(scaler.to_data())})


class Model(ABC):
    """One meter's make-up. The class values are those that Western European meters share."""

    zone: ClassVar[tzinfo]
    sign: ClassVar[DeviationSign | None] = DeviationSign.STANDARD
    habits: ClassVar[Habits] = Habits()
    status_column: ClassVar[Column] = Column(ClassId.DATA, Obis(0, 0, 96, 10, 1))
    status_bits: ClassVar[Mapping[RowStatus, int]] = {
        RowStatus.NOT_VALID: 0x04,
        RowStatus.DAYLIGHT_SAVING: 0x08,
        RowStatus.CLOCK_ADJUSTED: 0x20,
        RowStatus.POWER_DOWN: 0x80,
    }
    event_codes: ClassVar[Mapping[Happening, tuple[int, int]]] = {
        Happening.POWER_DOWN: (0, 1),
        Happening.POWER_UP: (0, 2),
        Happening.CLOCK_SET_FROM: (0, 4),
        Happening.CLOCK_SET_TO: (0, 5),
        Happening.CALENDAR_ACTIVATED: (0, 9),
        Happening.CALENDAR_WRITTEN: (0, 19),
        Happening.PROFILE_CLEARED: (0, 254),
        Happening.FIRMWARE_READY: (0, 17),
        Happening.FIRMWARE_ACTIVATED: (0, 18),
        Happening.FIRMWARE_REFUSED: (0, 51),
        Happening.KEYS_CHANGED: (0, 48),
        Happening.COVER_OPENED: (1, 40),
        Happening.COVER_CLOSED: (1, 41),
        Happening.AUTHENTICATION_FAILED: (1, 46),
        Happening.DECIPHERING_FAILED: (1, 49),
        Happening.REPLAY: (1, 50),
        Happening.RELAY_READY: (2, 59),
        Happening.REMOTE_DISCONNECT: (2, 62),
        Happening.REMOTE_CONNECT: (2, 63),
        Happening.LOCAL_DISCONNECT: (2, 64),
    }
    """The number of the log, and the code in it."""
    broadcast_classes: ClassVar[tuple[ClassId, ...]] = ()
    """Those that the pre-established client may write to."""
    passive_special_days: ClassVar[bool] = False

    def __init__(self, name: str, instrument: Instrument, can_capture: Callable[[Column], bool]) -> None:
        self.name = name
        self.instrument = instrument
        self.logs: dict[int, Profile] = {}
        self._can_capture = can_capture
        instrument.record, instrument.fills_in = self.record, self.fills_in
        self.securities = self.security_setups()
        self.flash = Flash(self.flash_traits(), lambda: instrument.time, self.record)
        self.broadcast_rights = set(self.broadcast_classes)

    @staticmethod
    @abstractmethod
    def name_for(number: int) -> str: ...

    @abstractmethod
    def security_setups(self) -> dict[int, Security]:
        """By client address."""

    @abstractmethod
    def flash_traits(self) -> FlashTraits: ...

    @abstractmethod
    def cover_alarm(self, number: int) -> Alarm:
        """`number` counts the meter's alarms."""

    @abstractmethod
    def policies(self) -> dict[int, Policy]:
        """By client address."""

    @abstractmethod
    def permits(self, client: int, service: Service, item: Item) -> bool: ...

    @abstractmethod
    def identity(self) -> list[CosemObject]:
        """The objects that do not change with time."""

    @abstractmethod
    def metering(self) -> list[CosemObject]: ...

    def pre_established(self) -> SecuritySetup | None:
        """The keys and policy of that client, if there is one."""
        return None

    def set_time(self, time: Data) -> None:
        self.instrument.set_clock(self.instrument.clock.read_setting(time))

    def clock_methods(self) -> dict[int, Callable[[Data], Outcome]]:
        return {}

    def fills_in(self, profile: Profile, day_had_power: bool) -> bool:
        return profile.period in (0, DAY)

    def record(self, happening: Happening) -> None:
        number, code = self.event_codes.get(happening, (-1, 0))
        if number in self.logs:
            self.logs[number].add(self.instrument.meter_time, *self.event_row(code))

    def event_row(self, code: int) -> Sequence[Data]:
        return [enum(code)]

    def clock(self) -> CosemObject:
        instrument = self.instrument
        time = Attribute(lambda: instrument.clock.stamp(instrument.meter_time), self.set_time)
        zone = DateTime.at(_MID_JANUARY, self.zone, self.sign or DeviationSign.STANDARD).deviation or 0
        return CosemObject(ClassId.CLOCK, CLOCK_TIME.obis, {2: time, 3: constant(i16(zone))}, self.clock_methods())

    def _security(self, role: str, setup: str, counter: str, required: Protection = Protection.BOTH) -> Security:
        on_new_keys = partial(self.record, Happening.KEYS_CHANGED)
        return Security(self.name, role, Obis.parse(setup), Obis.parse(counter), required, on_new_keys)

    def _stamp(self) -> bytes:
        return self.instrument.clock.stamp(self.instrument.meter_time).as_bytes()

    def _is_public(self, item: Item) -> bool:
        """What a client must know before it can open a secured association."""
        counters = (security.counter for security in self.securities.values())
        return item.obis in (DEVICE_NAME.obis, CURRENT_ASSOCIATION, *counters)

    def _names_and_firmware(self, version: Obis) -> list[CosemObject]:
        return [
            data(DEVICE_NAME.obis, lambda: octets(self.name)),
            data(Obis(0, 0, 96, 1, 0), lambda: octets(self.name[3:])),
            data(version, lambda: octets(self.flash.version)),
            self.flash.cosem(),
        ]

    def _profile(self, obis: Obis, columns: list[Column], period: int, capacity: int) -> CosemObject:
        """One without a period is the billing profile."""
        profile = Profile(obis, columns, period, capacity, self.instrument.clock, self.habits)
        if period:
            self.instrument.profiles.append(profile)
        else:
            self.instrument.billing = profile
        return profile.cosem(partial(self.record, Happening.PROFILE_CLEARED), self._can_capture)

    def _log(self, number: int, capacity: int = 100, *more: Column, clearable: bool = True) -> CosemObject:
        columns = [Column(ClassId.DATA, Obis(0, 0, 96, 11, number)), *more]
        log = self.logs[number] = Profile(
            Obis(0, 0, 99, 98, number), columns, 0, capacity, self.instrument.clock, self.habits
        )

        def note_clearing() -> None:
            log.add(self.instrument.meter_time, *self.event_row(_LOG_CLEARED))

        return log.cosem(note_clearing if clearable else None)

    def _supply(self, limiter: Obis) -> list[CosemObject]:
        instrument = self.instrument
        instrument.limiter = Limiter(instrument.clock, lambda: instrument.meter_time)
        return [instrument.relay.cosem(), instrument.limiter.cosem(limiter)]

    def _energy(self, quantity: Quantity, code: int, tariff: int = 0) -> CosemObject:
        unit = ScalerUnit.of("Wh" if quantity <= Quantity.ACTIVE_EXPORT else "varh")
        read = self.instrument.watt_hours
        return register(Obis(1, 0, code, 8, tariff), unit, lambda: u32(read(quantity, tariff) % 2**32))

    def _measurements(self, voltage: int = 32, current: int = 31) -> list[CosemObject]:
        instrument = self.instrument

        def centiamperes() -> Data:
            return u32(abs(instrument.watts) * 1000 // instrument.decivolts)

        def status() -> Data:
            return u8(sum([bits for flag, bits in self.status_bits.items() if flag in instrument.row_status]))

        return [
            *(self._energy(quantity, int(quantity)) for quantity in Quantity),
            *(self._energy(Quantity.ACTIVE_IMPORT, 1, tariff) for tariff in TARIFFS),
            register(IMPORT_POWER, ScalerUnit.of("W"), lambda: u32(max(instrument.watts, 0))),
            register(Obis(1, 0, 2, 7, 0), ScalerUnit.of("W"), lambda: u32(max(-instrument.watts, 0))),
            register(Obis(1, 0, voltage, 7, 0), ScalerUnit.of("V", -1), lambda: u16(instrument.decivolts)),
            register(Obis(1, 0, current, 7, 0), ScalerUnit.of("A", -2), centiamperes),
            data(self.status_column.obis, status),
            data(Obis(0, 0, 96, 14, 0), lambda: octets(f"T{instrument.tariff}")),
            *instrument.calendar.cosem(passive_special_days=self.passive_special_days),
        ]
