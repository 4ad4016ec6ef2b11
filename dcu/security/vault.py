"""Secrets at rest: encrypted in the database, under a device key that is kept in a file of its own."""

import logging
import os
import secrets
from pathlib import Path

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from dcu.files import write_whole
from dcu.store import secrets as table
from dcu.store.database import Database, Reader, StoreError
from dcu.store.secrets import Place

log = logging.getLogger(__name__)

_KEY_SIZE, _NONCE_SIZE = 32, 12


class Vault:
    """A secret that the device key does not open stays in the database, so that the right file brings it back."""

    def __init__(self, database: Database, key_file: Path) -> None:
        """Makes the device key if there is none. Raises StoreError."""
        self._database = database
        self._cipher = AESGCM(_device_key(key_file))
        self._secrets, self.unreadable = _open_all(database, self._cipher)
        if self.unreadable:
            advice = "put the right file back and restart, or import the keys again"
            log.error("%s does not open %d of the stored secrets; %s", key_file, len(self.unreadable), advice)

    def get(self, place: Place) -> bytes:
        """Empty if there is none."""
        return self._secrets.get(place, b"")

    def owners(self, kind: str) -> list[bytes]:
        return [place.owner for place in self._secrets if place.kind == kind]

    def put(self, place: Place, secret: bytes) -> None:
        """An empty one deletes. It is on disk after the database's next flush."""
        if secret == self.get(place):
            return
        if secret:
            self._secrets[place], nonce = secret, secrets.token_bytes(_NONCE_SIZE)
            table.save(self._database, place, nonce + self._cipher.encrypt(nonce, secret, _label(place)))
        else:
            del self._secrets[place]
            table.delete(self._database, place)


def count_secrets(reader: Reader, key_file: Path) -> tuple[int, int]:
    """How many the device key opens, and how many not. It makes no key. Raises StoreError."""
    opened, unreadable = _open_all(reader, AESGCM(_device_key(key_file, make=False)))
    return len(opened), len(unreadable)


def readable_places(reader: Reader, key_file: Path) -> set[Place]:
    """It makes no key. Raises StoreError."""
    return set(_open_all(reader, AESGCM(_device_key(key_file, make=False)))[0])


def _open_all(reader: Reader, cipher: AESGCM) -> tuple[dict[Place, bytes], set[Place]]:
    opened, unreadable = {}, set()
    for place, sealed in table.load(reader):
        try:
            opened[place] = cipher.decrypt(sealed[:_NONCE_SIZE], sealed[_NONCE_SIZE:], _label(place))
        except (InvalidTag, ValueError):
            unreadable.add(place)
    return opened, unreadable


def _label(place: Place) -> bytes:
    """Ties a secret to its row, so that it cannot be moved to another meter's."""
    return f"{place.kind}\0".encode() + place.owner


def _device_key(path: Path, *, make: bool = True) -> bytes:
    try:
        if make and not os.path.lexists(path):
            write_whole(path, secrets.token_hex(_KEY_SIZE).encode() + b"\n", private=True)
        with path.open("rb") as file:
            key = bytes.fromhex(file.read(1024).decode())
    except OSError as error:
        raise StoreError(f"cannot use the device key {path}: {error.strerror}") from None
    except ValueError:
        key = b""
    if len(key) != _KEY_SIZE:
        raise StoreError(f"the device key {path} is damaged; restore it, or move it away and import the keys again")
    return key
