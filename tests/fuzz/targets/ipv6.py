"""IPv6, UDP and the wrapper raise only PacketError. The modem does 6LoWPAN, so we have no parser for that.

A datagram is taken exactly if its checksum is right by RFC 1071, which the target computes the long way and also
repairs. What is read builds a packet that gives it again.
"""

import struct

from plc.g3 import ipv6
from plc.modem import Datagram
from tests.fuzz import inputs


def seeds():
    ends = ipv6.link_local(0x781D, 1), ipv6.link_local(0x781D, 0), 61616, 61617
    payloads = b"", ipv6.wrap(Datagram(1, 16, b"\xc4\x01\xc1\x00\x00"))
    return [*(ipv6.build_packet(*ends, payload) for payload in payloads), *inputs.vectors("usi")]


def _checksum(packet):
    length = int.from_bytes(packet[44:46])
    covered = packet[8:40] + struct.pack(">II", length, 17) + (packet[40:46] + bytes(2) + packet[48:])[:length]
    total = sum(word for (word,) in struct.iter_unpack(">H", covered + bytes(len(covered) % 2)))
    while total >> 16:
        total = (total & 0xFFFF) + (total >> 16)
    return (total ^ 0xFFFF or 0xFFFF).to_bytes(2)


def _read(packet):
    is_right = packet[46:48] == _checksum(packet)
    try:
        source, destination, udp = parsed = ipv6.parse_packet(packet)
    except ipv6.PacketError as error:
        assert not (is_right and "checksum" in str(error))
        return False
    assert ipv6.short_address(0x781D, source) in (None, int.from_bytes(source[14:]))
    if udp:
        assert is_right
        assert ipv6.parse_packet(ipv6.build_packet(source, destination, *udp)) == parsed
        assert (datagram := ipv6.unwrap(udp.payload)) is None or udp.payload.startswith(ipv6.wrap(datagram))
    return bool(udp)


def check(data):
    return _read(data) | _read(data[:46] + _checksum(data) + data[48:])
