"""The sizes and times of a G3 network. The PHY figures and STOCK are the vendor's; the rest are assumptions."""

from typing import NamedTuple

from plc.emulator.line import Timing

CENELEC_A = Timing(0.0151, 0.000695, bytes_per_symbol=2, segment=215, headers=40, channel_access=0.06)
FCC = Timing(0.0048, 0.000232, bytes_per_symbol=3, segment=215, headers=40, channel_access=0.025)


class Tables(NamedTuple):
    """What the firmware is built for."""

    routes: int
    """With no room for a new one, the one longest unused goes."""
    neighbours: int
    """Entries for MAC security. Without one, a neighbour's secured frames are dropped."""
    reassemblies: int = 1
    small_buffers: int = 3
    medium_buffers: int = 3
    large_buffers: int = 1


STOCK = Tables(routes=150, neighbours=128)
REBUILT = Tables(routes=2000, neighbours=2000)


class Waits(NamedTuple):
    """In seconds."""

    route_reply: float = 4.0
    no_reply: float = 40.0
    """After which a route or path discovery has failed."""
    join: float = 20.0
    """After which a meter gives up one attempt."""
    longest_back_off: float = 900.0
    silence: float = 24 * 3600.0
    """A meter that gets no data for so long leaves, and looks for a network again."""
    radio_frame: float = 0.03
    radio_byte: float = 8 / 50_000


_INSTANT_WAITS = Waits(route_reply=0, no_reply=1, join=2, longest_back_off=5, radio_frame=0, radio_byte=0)


def is_instant(timing: Timing) -> bool:
    return timing.air_time(0, 1) == 0


def waits_for(timing: Timing) -> Waits:
    return _INSTANT_WAITS if is_instant(timing) else Waits()
