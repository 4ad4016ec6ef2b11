"""The power-line network: our own class 40900, and the PRIME modem's settings, class 40051."""

from collections.abc import Awaitable
from functools import partial
from typing import TypeVar

from dcu.dlms.cosem import AccessError, Attribute, CosemObject
from dcu.dlms.data import NULL, Data, TypeMismatch, array, boolean, enum, i16, octets, structure, u8, u32, u64
from dcu.dlms.services import Code
from dcu.line.admission import MAX_LISTED, ListName
from dcu.line.network import Network, Place
from dcu.line.prime_settings import PrimeSettings
from dcu.objects import numbers
from dcu.objects.common import require_stored
from dcu.objects.numbers import OwnClass
from plc.modem import NotSent
from plc.prime.driver import PrimeModem

T = TypeVar("T")


async def _from_modem(answer: Awaitable[T]) -> T:
    try:
        return await answer
    except NotSent:
        raise AccessError(Code.TEMPORARY_FAILURE) from None


def network_objects(network: Network, who: str) -> list[CosemObject]:
    async def counters() -> Data:
        figures = await _from_modem(network.modem.counters()) | {"damaged_on_serial_port": network.modem.dropped}
        return array(structure(octets(name), u64(value)) for name, value in figures.items())

    def mac_list(name: ListName) -> Attribute:
        async def write(value: Data) -> None:
            macs = frozenset(entry.as_bytes() for entry in value.as_array())
            if len(macs) > MAX_LISTED or any(len(mac) != network.admission.mac_size for mac in macs):
                raise TypeMismatch("too many addresses, or one of the wrong size")
            require_stored(await network.set_list(name, macs, who))

        return Attribute(lambda: array(map(octets, sorted(network.admission.lists[name]))), write)

    def state() -> Data:
        return structure(u8(numbers.MEDIA[network.medium]), boolean(network.links.is_up), boolean(network.is_rotating))

    def rotate(_: Data) -> None:
        if not network.rotate_group_key(who):
            raise AccessError(Code.TEMPORARY_FAILURE)

    attributes = {
        2: Attribute(lambda: array(map(_place, network.topology()))),
        3: Attribute(counters),
        4: mac_list(ListName.ALLOW),
        5: mac_list(ListName.DENY),
        6: Attribute(state),
    }
    own = CosemObject(OwnClass.NETWORK, numbers.NETWORK, attributes, {} if network.prime else {1: rotate})
    if network.prime and isinstance(network.modem, PrimeModem):
        return [own, _prime_modem(network.prime, network.modem, who)]
    return [own]


def _place(place: Place) -> Data:
    node, position, meter = place
    head = u32(meter.record.device_id if meter else 0), octets(node.mac), u32(node.address)
    if position is None:
        return structure(*head, NULL, NULL, u8(meter.record.phase if meter else 0), NULL, array([]))
    return structure(
        *head,
        octets(position.parent or b""),
        u8(position.level),
        u8(position.phase or (meter.record.phase if meter else 0)),
        NULL if position.snr is None else i16(round(10 * position.snr)),
        array(enum(numbers.CARRIERS[hop]) for hop in position.hops),
    )


def _prime_modem(settings: PrimeSettings, modem: PrimeModem, who: str) -> CosemObject:
    """A setting that nobody has chosen reads as the modem has it."""

    async def channel_mask() -> Data:
        if settings.options.channel_mask:
            return u32(settings.options.channel_mask)
        return u32(1 << ((await _from_modem(modem.settings())).channel or 1) - 1)

    async def mac_bc() -> Data:
        chosen = settings.options.mac_bc
        return boolean(bool((await _from_modem(modem.settings())).mac_bc) if chosen is None else chosen)

    async def write(name: str, value: Data) -> None:
        require_stored(await settings.change(name, value.as_bool() if name == "mac_bc" else value.as_int(1, 255), who))

    attributes = {
        112: Attribute(channel_mask, partial(write, "channel_mask")),
        113: Attribute(mac_bc, partial(write, "mac_bc")),
    }
    return CosemObject(OwnClass.PRIME_MODEM, numbers.PRIME_MODEM, attributes)
