"""The objects and clients of a simulated Energa meter.

Nothing here reads the daemon's family file, so a mistake in that file shows up as a failure.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple
from zoneinfo import ZoneInfo

from dcu.dlms.cosem import CLOCK_TIME, CURRENT_ASSOCIATION, DEVICE_NAME, Attribute, ClassId, CosemObject, constant
from dcu.dlms.data import Data, TypeMismatch, boolean, enum, i16, octets, u8, u16, u32
from dcu.dlms.initiate import USUAL_CONFORMANCE, Conformance, Terms
from dcu.dlms.obis import Obis
from dcu.dlms.selection import Column
from dcu.dlms.server import Policy
from dcu.dlms.services import Item, Service
from dcu.dlms.units import ScalerUnit
from dcu.lab.instrument import Instrument, Quantity, StandardEvent
from dcu.lab.profile import Profile
from dcu.lab.supply import IMPORT_POWER, Limiter
from dcu.lab.tariffs import TARIFFS

ZONE = ZoneInfo("Europe/Warsaw")
PUBLIC, MANAGEMENT, READING, FIRMWARE = 16, 1, 2, 3
HOME_DISPLAY = Obis(0, 0, 96, 13, 0)
"""Takes messages for the in-home display module. The real object is not public, so this is the standard's."""

_ROW_STATUS = Column(ClassId.DATA, Obis(0, 0, 96, 10, 1))
_LONGEST_MESSAGE = 1024


class Make(NamedTuple):
    """How one manufacturer's meters differ. The lab's are invented, and say nothing about any real product."""

    code: str
    firmware: str
    offer: Terms
    max_items: int
    image_block_size: int


MAKES = (
    Make("SAG", "V2.14", Terms(USUAL_CONFORMANCE, 1024), 16, 192),
    Make("LAB", "01.07.3", Terms(USUAL_CONFORMANCE, 256), 8, 128),
    Make("SIM", "R5", Terms(USUAL_CONFORMANCE & ~Conformance.MULTIPLE_REFERENCES, 247), 1, 200),
)
BALANCING_MAKE = Make("BAL", "3.2.0", Terms(USUAL_CONFORMANCE, 1024), 16, 512)


def policies(name: str, make: Make) -> dict[int, Policy]:
    private = Policy(make.offer, name[-8:].encode(), make.max_items)
    public = Policy(Terms(Conformance.GET | Conformance.BLOCK_GET, make.offer.max_pdu))
    return {PUBLIC: public, MANAGEMENT: private, READING: private, FIRMWARE: private}


def permits(client: int, service: Service, item: Item) -> bool:
    if client == PUBLIC:
        return service is Service.GET and item.obis in (DEVICE_NAME.obis, CURRENT_ASSOCIATION)
    return client == MANAGEMENT or service is Service.GET


def identity(name: str, make: Make) -> list[CosemObject]:
    """The objects that do not change with time."""
    texts = {DEVICE_NAME.obis: name, Obis(0, 0, 96, 1, 0): name[3:], Obis(1, 0, 0, 2, 0): make.firmware}
    transfer = {2: constant(u32(make.image_block_size)), 5: constant(boolean(False))}
    return [
        *(CosemObject(ClassId.DATA, obis, {2: constant(octets(text))}) for obis, text in texts.items()),
        CosemObject(ClassId.IMAGE_TRANSFER, Obis(0, 0, 44, 0, 0), transfer),
    ]


def clock(instrument: Instrument, now: Callable[[], int]) -> CosemObject:
    def shift(seconds: Data) -> None:
        instrument.set_clock(instrument.meter_time + seconds.as_int(-900, 900))

    time = Attribute(
        lambda: instrument.clock.stamp(now() + instrument.clock.offset),
        lambda data: instrument.set_clock(instrument.clock.read_setting(data)),
    )
    return CosemObject(ClassId.CLOCK, CLOCK_TIME.obis, {2: time, 3: constant(i16(-60))}, {6: shift})


def metering(instrument: Instrument) -> list[CosemObject]:
    def recorded(*codes: str) -> list[Column]:
        return [_ROW_STATUS, *(Column(ClassId.REGISTER, Obis.parse(code)) for code in codes)]

    hourly, daily = recorded("1.8.0", "2.8.0", "3.8.0", "4.8.0"), recorded("1.8.0", "1.8.1", "1.8.2", "2.8.0")
    instrument.profiles += [
        Profile(Obis(1, 0, 99, 1, 0), hourly, 3600, 63 * 24, instrument.clock),
        Profile(Obis(1, 0, 99, 2, 0), daily, 86400, 400, instrument.clock),
    ]
    instrument.standard_log = _event_log(instrument, 0)
    instrument.log(instrument.standard_log, StandardEvent.POWER_UP)
    cleared = partial(instrument.log, instrument.standard_log, StandardEvent.PROFILE_CLEARED)
    return [
        *_registers(instrument),
        *(profile.cosem(cleared) for profile in instrument.profiles),
        _log_object(instrument, instrument.standard_log),
        *instrument.calendar.cosem(),
        CosemObject(ClassId.DATA, _ROW_STATUS.obis, {2: Attribute(lambda: u8(int(instrument.row_status)))}),
        CosemObject(ClassId.DATA, Obis(0, 0, 96, 14, 0), {2: Attribute(lambda: octets(f"T{instrument.tariff}"))}),
    ]


def household(instrument: Instrument, display: list[bytes]) -> list[CosemObject]:
    """What a balancing meter lacks. `display` holds the latest messages that the in-home display received."""

    def show(message: Data) -> None:
        if len(message.as_bytes()) > _LONGEST_MESSAGE:
            raise TypeMismatch("the message is too long")
        display[:] = [*display[-15:], message.as_bytes()]

    instrument.relay_log = _event_log(instrument, 2)
    instrument.limiter = Limiter(instrument.clock, lambda: instrument.meter_time)
    return [
        instrument.relay.cosem(),
        instrument.limiter.cosem(Obis(0, 0, 17, 0, 1)),
        _log_object(instrument, instrument.relay_log),
        CosemObject(ClassId.DATA, HOME_DISPLAY, {2: Attribute(lambda: octets(display[-1] if display else b""), show)}),
    ]


def _event_log(instrument: Instrument, number: int) -> Profile:
    code = Column(ClassId.DATA, Obis(0, 0, 96, 11, number))
    return Profile(Obis(0, 0, 99, 98, number), [code], 0, 100, instrument.clock)


def _log_object(instrument: Instrument, log: Profile) -> CosemObject:
    return log.cosem(lambda: log.add(instrument.meter_time, enum(255)))


def _registers(instrument: Instrument) -> list[CosemObject]:
    def register(obis: Obis, scaler: ScalerUnit, read: Callable[[], Data]) -> CosemObject:
        return CosemObject(ClassId.REGISTER, obis, {2: Attribute(read), 3: constant(scaler.to_data())})

    def energy(quantity: Quantity, tariff: int) -> CosemObject:
        unit = ScalerUnit.of("Wh" if quantity <= Quantity.ACTIVE_EXPORT else "varh")
        obis = Obis(1, 0, int(quantity), 8, tariff)
        return register(obis, unit, lambda: u32(instrument.watt_hours(quantity, tariff) % 2**32))

    def centiamperes() -> Data:
        return u32(abs(instrument.watts) * 1000 // instrument.decivolts)

    return [
        *(energy(quantity, 0) for quantity in Quantity),
        *(energy(Quantity.ACTIVE_IMPORT, tariff) for tariff in TARIFFS),
        register(IMPORT_POWER, ScalerUnit.of("W"), lambda: u32(max(instrument.watts, 0))),
        register(Obis(1, 0, 2, 7, 0), ScalerUnit.of("W"), lambda: u32(max(-instrument.watts, 0))),
        register(Obis(1, 0, 32, 7, 0), ScalerUnit.of("V", -1), lambda: u16(instrument.decivolts)),
        register(Obis(1, 0, 31, 7, 0), ScalerUnit.of("A", -2), centiamperes),
    ]
