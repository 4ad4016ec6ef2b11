"""The concentrator's own update."""

from dcu import __version__
from dcu.cli.wiring.assembly import Assembly
from dcu.dlms.cosem import CosemObject, constant
from dcu.dlms.data import i32, octets, u8, u32
from dcu.objects import numbers


def wire(assembly: Assembly) -> None:
    firmware = dict(enumerate(map(constant, [octets(__version__), octets(b""), u32(0), i32(0), i32(0), u8(0)]), 2))
    assembly.own.append(lambda _: [CosemObject(numbers.OwnClass.FIRMWARE, numbers.FIRMWARE, firmware)])
