"""Firmware images for the emulated nodes. Each vendor has a format of its own, and this one is invented."""

import hashlib
import random
import struct
from typing import NamedTuple

from plc.prime.upgrade import Identity

SIGNATURE_SIZE = 64

_MAGIC = b"LABPRIME"
_HEADER = struct.Struct(">8s32s32s32s?")
SMALLEST = _HEADER.size + SIGNATURE_SIZE


class Contents(NamedTuple):
    identity: Identity
    works: bool = True
    """Otherwise a node that runs it never registers."""


def make(contents: Contents, size: int, *, signed: bool = False) -> bytes:
    header = _HEADER.pack(_MAGIC, *contents.identity, contents.works)
    image = header + random.Random(header).randbytes(size - len(header) - SIGNATURE_SIZE * signed)
    return image + _signature(image) if signed else image


def read(image: bytes) -> Contents | None:
    if len(image) < _HEADER.size or not image.startswith(_MAGIC):
        return None
    _, *texts, works = _HEADER.unpack_from(image)
    return Contents(Identity(*(text.rstrip(b"\0") for text in texts)), works)


def is_signed(image: bytes, signature_size: int) -> bool:
    return image[-signature_size:] == _signature(image[:-signature_size])


def _signature(content: bytes) -> bytes:
    """A digest stands in for the vendor's ECDSA signature."""
    return hashlib.sha512(content).digest()
