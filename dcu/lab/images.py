"""Firmware images for the simulated meters: a magic word, the version, filler, and a SHA-256 of all that."""

import hashlib
import random

LONGEST_VERSION = 32
SMALLEST = 128

_MAGIC = b"DCU-LAB-IMAGE\n"
_DIGEST_SIZE = 32


def make(version: bytes, size: int, *, corrupt: bool = False) -> bytes:
    """A corrupt one differs from the good one in a single bit."""
    head = _MAGIC + version.ljust(LONGEST_VERSION, b"\0")
    image = bytearray(head + random.Random(version).randbytes(size - len(head) - _DIGEST_SIZE))
    image += hashlib.sha256(image).digest()
    image[size // 2] ^= corrupt
    return bytes(image)


def version_in(image: bytes) -> bytes | None:
    """None unless it is a sound image."""
    if image.startswith(_MAGIC) and hashlib.sha256(image[:-_DIGEST_SIZE]).digest() == image[-_DIGEST_SIZE:]:
        return image[len(_MAGIC) :][:LONGEST_VERSION].rstrip(b"\0")
    return None
