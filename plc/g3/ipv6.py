"""IPv6, UDP and the wrapper of IEC 62056-4-7, all of which the modem leaves to the host."""

import struct
from typing import NamedTuple

from plc.modem import Datagram

LINK_LOCAL_PREFIX = bytes.fromhex("fe80000000000000")
ALL_NODES = bytes.fromhex("ff020000000000000000000000000001")

_IP = struct.Struct(">IHBB16s16s")
_UDP = struct.Struct(">HHHH")
_WRAPPER = struct.Struct(">HHHH")
HEADERS = _IP.size + _UDP.size + _WRAPPER.size
_VERSION = 6
_NEXT_IS_UDP = 17
_HOP_LIMIT = 64
_WRAPPER_VERSION = 1
_FILLER = bytes.fromhex("00fffe00")


class PacketError(ValueError):
    """A packet's lengths or checksum are wrong."""


class Udp(NamedTuple):
    source_port: int
    destination_port: int
    payload: bytes


class Packet(NamedTuple):
    source: bytes
    destination: bytes
    udp: Udp | None
    """None if it carries anything else."""


def link_local(pan_id: int, address: int) -> bytes:
    return LINK_LOCAL_PREFIX + pan_id.to_bytes(2) + _FILLER + address.to_bytes(2)


def short_address(pan_id: int, address: bytes) -> int | None:
    """None unless the interface id is of this PAN."""
    return int.from_bytes(address[14:]) if address[8:14] == pan_id.to_bytes(2) + _FILLER else None


def build_packet(source: bytes, destination: bytes, source_port: int, destination_port: int, payload: bytes) -> bytes:
    length = _UDP.size + len(payload)
    checksum = 0xFFFF - _sum(source + destination, _UDP.pack(source_port, destination_port, length, 0) + payload)
    header = _IP.pack(_VERSION << 28, length, _NEXT_IS_UDP, _HOP_LIMIT, source, destination)
    return header + _UDP.pack(source_port, destination_port, length, checksum) + payload


def parse_packet(packet: bytes) -> Packet:
    """Bytes beyond the stated lengths are ignored."""
    if len(packet) < _IP.size:
        raise PacketError("the IPv6 header is cut short")
    first, length, next_header, _, source, destination = _IP.unpack_from(packet)
    body = packet[_IP.size : _IP.size + length]
    if first >> 28 != _VERSION or len(body) < length:
        raise PacketError("it is not a whole IPv6 packet")
    if next_header != _NEXT_IS_UDP:
        return Packet(source, destination, None)
    if length < _UDP.size:
        raise PacketError("the UDP header is cut short")
    source_port, destination_port, udp_length, checksum = _UDP.unpack_from(body)
    if not _UDP.size <= udp_length <= length:
        raise PacketError("the UDP length is wrong")
    if not checksum or _sum(source + destination, body[:udp_length]):  # over IPv6 the checksum is not optional
        raise PacketError("the UDP checksum is wrong")
    return Packet(source, destination, Udp(source_port, destination_port, body[_UDP.size : udp_length]))


def wrap(datagram: Datagram) -> bytes:
    source, destination, payload = datagram
    return _WRAPPER.pack(_WRAPPER_VERSION, source, destination, len(payload)) + payload


def unwrap(payload: bytes) -> Datagram | None:
    """None for what is not a whole wrapper frame, such as a request for the time."""
    if len(payload) < _WRAPPER.size:
        return None
    version, source, destination, length = _WRAPPER.unpack_from(payload)
    content = payload[_WRAPPER.size : _WRAPPER.size + length]
    return Datagram(source, destination, content) if version == _WRAPPER_VERSION and len(content) == length else None


def _sum(addresses: bytes, segment: bytes) -> int:
    """A ones' complement sum of 16-bit words is the remainder, by 0xFFFF, of all of them read as one number."""
    words = addresses + segment + bytes(len(segment) % 2)
    return (int.from_bytes(words) + len(segment) + _NEXT_IS_UDP) % 0xFFFF
