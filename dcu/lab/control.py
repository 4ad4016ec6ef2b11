"""The orders that `dcu lab` gives a running substation."""

from dcu.control import Declined
from dcu.lab.cabinet import Cabinet
from dcu.lab.meter import SimulatedMeter
from dcu.lab.substation import Substation

SOCKET = "lab.sock"

_NOISE_BYTES = 300


async def carry_out(substation: Substation, cabinet: Cabinet, request: object, _user: int) -> object:
    """Raises Declined for a meter that is not there."""

    def named(name: str) -> SimulatedMeter:
        if name.strip().upper() not in substation.meters:
            raise Declined(f"the lab has no meter {name!r}")
        return substation.meters[name.strip().upper()]

    modem = substation.modem
    match request:
        case ["status"]:
            return [_status(substation, meter) for meter in substation.meters.values()]
        case ["power", bool(on), str(name)]:
            await substation.set_power(named(name), on)
        case ["cover", bool(is_open), str(name)]:
            substation.set_cover(named(name), is_open)
        case ["loss", float(share)]:
            substation.line.loss = share
        case ["modem", "reboot"]:
            modem.reboot()
        case ["modem", "unplug"]:
            modem.cable.unplug()
        case ["modem", "plug"]:
            modem.cable.plug()
        case ["modem", "noise"]:
            modem.make_noise(_NOISE_BYTES)
        case ["contact", str(name), bool(active)]:
            await cabinet.contacts.set(name, active)
        case ["ntp", bool(answers)]:
            cabinet.time_server.answers = answers
        case ["ntp-offset", int(seconds)]:
            cabinet.time_server.offset = seconds
        case _:
            raise ValueError(request)
    return None


def _status(substation: Substation, meter: SimulatedMeter) -> dict[str, object]:
    instrument, member = meter.instrument, substation.modem.network.members.get(meter.mac)
    return {
        "name": meter.name,
        "powered": meter.powered,
        "level": member.level if member else None,
        "relay": None
        if meter in (substation.balancing, *substation.in_mode_c)
        else instrument.relay.state.name.lower(),
        "watts": instrument.watts,
        "tariff": instrument.tariff,
    }
