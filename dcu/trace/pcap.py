"""The pcap file format, for IPv6 packets."""

import struct

_RAW_IP = 101
HEADER = struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 0xFFFF, _RAW_IP)


def entry(time: float, packet: bytes) -> bytes:
    return struct.pack("<IIII", *divmod(round(time * 1e6), 10**6), len(packet), len(packet)) + packet
