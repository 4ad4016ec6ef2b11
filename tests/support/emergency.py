"""What the tests of emergency broadcasts share."""

from dcu.dlms import axdr
from dcu.dlms.data import structure, u16, u32
from dcu.dlms.services import Service
from plc.emulator.line import EVERYONE
from tests.support.collection import stamp
from tests.support.hes import item
from tests.support.virtual_time import monotonic

EMERGENCY = "40055/0-100:0.132.0*255"
SENT = 165


def profile(site, after=60, number=1):
    return structure(u16(number), stamp(site.clock.now() + after), u32(120))


def broadcasts(site):
    """Those from now on, each with its time."""
    seen = []
    site.lab.line.taps.append(
        lambda packet: packet.mac == EVERYONE and packet.datagram and seen.append((monotonic(), packet))
    )
    return seen


def limiter(site, meter, attribute):
    return axdr.decode(meter.carry_out(int(site.clock.now()), Service.GET, item(f"71/0-0:17.0.1/{attribute}")).data)


def in_emergency(site, meter, wanted):
    return limiter(site, meter, 10).value and limiter(site, meter, 8) == wanted
