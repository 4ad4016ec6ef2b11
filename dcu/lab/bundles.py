"""Bundles to try in a sandbox: a good one, and one for each way in which an update goes wrong."""

import io
import tempfile
from pathlib import Path

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from dcu.host.update import bundle
from dcu.host.update.stand_in import COMMAND, write_package

_MODULE = "usr/lib/python3/dist-packages/dcu/__init__.py"


def sample(key: Ed25519PrivateKey, model: str, version: str, *, starts: bool = True) -> bytes:
    source = f'__version__ = "{version}"\n' if starts else "__version__ = (\n"
    with tempfile.TemporaryDirectory() as folder:
        package, packed = Path(folder, "sample.deb"), io.BytesIO()
        write_package(package, version, {COMMAND: b"", _MODULE: source.encode()})
        bundle.write(packed, bundle.describe(package, model), package.read_bytes(), key)
    return packed.getvalue()


def samples(key: Ed25519PrivateKey, model: str, current: str) -> dict[str, tuple[str, bytes]]:
    """By file name, each with what is special about it."""
    newer, newest = f"{current}+sample1", f"{current}+sample2"
    damaged = bytearray(sample(key, model, newest))
    damaged[-8] ^= 0xFF  # where gzip keeps its CRC
    return {
        "current.tgz": (f"version {current} again; after newer.tgz it needs allow_older", sample(key, model, current)),
        "newer.tgz": (f"version {newer}", sample(key, model, newer)),
        "broken.tgz": ("does not start, and is rolled back", sample(key, model, newest, starts=False)),
        "damaged.tgz": ("has a wrong CRC", bytes(damaged)),
        "forged.tgz": ("is signed with another key", sample(Ed25519PrivateKey.generate(), model, newest)),
        "foreign.tgz": ("is for another model", sample(key, f"not-{model}"[:64], newest)),
    }
