"""Ed25519 keys, in the PEM files that OpenSSL reads and writes."""

import hashlib
import os
import re
from collections.abc import Iterable
from pathlib import Path

from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from cryptography.hazmat.primitives.serialization import Encoding, PrivateFormat, PublicFormat

from dcu.files import decode_text, read_at_most

_MAX_FILE = 64 * 1024
_SUFFIXES = ".pub", ".pem"


class NeedsPassphrase(ValueError):
    pass


def private_bytes(key: Ed25519PrivateKey, passphrase: bytes | None) -> bytes:
    cipher = serialization.BestAvailableEncryption(passphrase) if passphrase else serialization.NoEncryption()
    return key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, cipher)


def public_bytes(key: Ed25519PublicKey) -> bytes:
    return key.public_bytes(Encoding.PEM, PublicFormat.SubjectPublicKeyInfo)


def fingerprint(key: Ed25519PublicKey) -> str:
    return hashlib.sha256(key.public_bytes(Encoding.Raw, PublicFormat.Raw)).hexdigest()[:16]


def read_private(path: Path, passphrase: bytes | None) -> Ed25519PrivateKey:
    """Raises ValueError."""
    blocks = _blocks(path, "(?:ENCRYPTED )?PRIVATE KEY")
    is_locked = bool(blocks) and b"BEGIN ENCRYPTED" in blocks[0]
    if is_locked and not passphrase:
        raise NeedsPassphrase(f"{path}: the key needs a passphrase")
    try:
        key = serialization.load_pem_private_key(blocks[0], passphrase if is_locked else None)
    except (IndexError, ValueError, UnsupportedAlgorithm):
        key = None
    if isinstance(key, Ed25519PrivateKey):
        return key
    if is_locked and key is None:
        raise ValueError(f"{path}: the passphrase is wrong")
    raise ValueError(f"{path}: this is not an Ed25519 private key in PEM; dcu bundle keygen makes one")


def key_files(places: Iterable[Path]) -> list[Path]:
    """Each place is a file, or a folder whose *.pub and *.pem count. One that is not there holds no key."""
    found = []
    for place in places:
        try:
            found += sorted(path for path in place.iterdir() if path.suffix.lower() in _SUFFIXES)
        except OSError:  # reading it will tell why
            found += [place] if os.path.lexists(place) else []
    return found


def read_public(path: Path) -> list[Ed25519PublicKey]:
    """Raises ValueError."""
    blocks = _blocks(path, "PUBLIC KEY")
    try:
        keys = [serialization.load_pem_public_key(block) for block in blocks]
    except (ValueError, UnsupportedAlgorithm):
        keys = []
    if ours := [key for key in keys if isinstance(key, Ed25519PublicKey)]:
        return ours
    raise ValueError(f"{path}: this is not an Ed25519 public key in PEM")


def _blocks(path: Path, label: str) -> list[bytes]:
    try:
        text = decode_text(read_at_most(path, _MAX_FILE))
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    return [
        "\n".join([f"-----BEGIN {name}-----", *body.split(), f"-----END {name}-----", ""]).encode()
        for name, body in re.findall(f"-----BEGIN ({label})-----([^-]*)-----END", text)
    ]
