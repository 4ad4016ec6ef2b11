"""Security suite 0: AES-GCM-128 around an APDU, the proof of HLS-GMAC, and key wrap."""

import hmac
from dataclasses import dataclass, field
from enum import Enum, IntEnum, IntFlag, auto
from typing import NamedTuple

from cryptography.hazmat.primitives import keywrap
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from dcu.dlms.cursor import Cursor, DecodeError, counted

KEY_SIZE = 16
TITLE_SIZE = 8
LAST_COUNTER = 0xFFFFFFFF
OVERHEAD = 30
"""The most that ciphering adds to an APDU."""

_TAG_SIZE = 12
_BROADCAST_BIT = 0x40
_UNSUPPORTED_BITS = 0x8F  # compression, and any suite but 0
_GENERAL_GLOBAL, _GENERAL_DEDICATED = 0xDB, 0xDC
_INITIATE_TAGS, _SERVICE_TAGS = (0x01, 0x08, 0x0E), (0xC0, 0xC1, 0xC2, 0xC3, 0xC4, 0xC5, 0xC7)
_GLOBAL = {tag: tag + 0x20 for tag in _INITIATE_TAGS} | {tag: tag + 8 for tag in _SERVICE_TAGS}
_DEDICATED = {tag: tag + 0x40 for tag in _INITIATE_TAGS} | {tag: tag + 16 for tag in _SERVICE_TAGS}
_PLAIN = {ciphered: plain for table in (_GLOBAL, _DEDICATED) for plain, ciphered in table.items()}
_DEDICATED_TAGS = {*_DEDICATED.values(), _GENERAL_DEDICATED}

GENERAL_TAGS = (_GENERAL_GLOBAL, _GENERAL_DEDICATED)
TAGS = frozenset({*_PLAIN, *GENERAL_TAGS})


class Protection(IntFlag):
    NONE = 0
    AUTHENTICATED = 1
    ENCRYPTED = 2
    BOTH = 3


class KeyId(IntEnum):
    """As the security setup's key transfer numbers them."""

    ENCRYPTION = 0
    BROADCAST = 1
    AUTHENTICATION = 2
    MASTER = 3


class Under(Enum):
    """Which key an APDU is ciphered with."""

    GLOBAL = auto()
    BROADCAST = auto()
    DEDICATED = auto()


class Sender(NamedTuple):
    """Together they are the nonce, which must never come twice under one key."""

    title: bytes
    counter: int

    @property
    def nonce(self) -> bytes:
        return self.title + self.counter.to_bytes(4)


@dataclass(frozen=True, slots=True)
class Ciphered:
    """A ciphered APDU: service-specific, or general-glo or general-ded, which name their sender."""

    tag: int
    title: bytes | None
    control: int
    counter: int
    body: bytes = field(repr=False)

    @property
    def protection(self) -> Protection:
        return Protection(self.control >> 4 & 3)

    @property
    def under(self) -> Under:
        if self.tag in _DEDICATED_TAGS:
            return Under.DEDICATED
        return Under.BROADCAST if self.control & _BROADCAST_BIT else Under.GLOBAL

    def encode(self) -> bytes:
        title = b"" if self.title is None else counted(self.title)
        return bytes([self.tag]) + title + counted(bytes([self.control]) + self.counter.to_bytes(4) + self.body)

    @classmethod
    def decode(cls, raw: bytes) -> "Ciphered":
        cursor = Cursor(raw)
        if (tag := cursor.uint()) not in TAGS:
            raise DecodeError(f"the APDU of kind {tag:02x} is not ciphered")
        title = None if tag in _PLAIN else cursor.counted()
        content = Cursor(cursor.counted())
        cursor.finish()
        return cls(tag, title, content.uint(), content.uint(4), content.take(content.remaining))

    def open(self, key: bytes, authentication_key: bytes, title: bytes) -> bytes | None:
        """The APDU inside; None if it is not what its tags say. Without authentication a wrong key may give junk."""
        authenticated, nonce = Protection.AUTHENTICATED in self.protection, Sender(title, self.counter).nonce
        plain = self.body[:-_TAG_SIZE] if authenticated else self.body
        if self.control & _UNSUPPORTED_BITS or not plain:
            return None
        if Protection.ENCRYPTED in self.protection:
            plain = AESGCM(key).encrypt(nonce, plain, None)[: len(plain)]  # counter mode is its own inverse
        # The library's short way takes no 12-byte tag, so the plain text is ciphered again and the two compared.
        if authenticated and not hmac.compare_digest(
            _body(plain, self.control, key, authentication_key, nonce), self.body
        ):
            return None
        return plain if _PLAIN.get(self.tag, plain[0]) == plain[0] else None


def _body(plain: bytes, control: int, key: bytes, authentication_key: bytes, nonce: bytes) -> bytes:
    header, protection = bytes([control]) + authentication_key, control >> 4 & 3
    if protection == Protection.AUTHENTICATED:
        return plain + AESGCM(key).encrypt(nonce, b"", header + plain)[:_TAG_SIZE]
    return AESGCM(key).encrypt(nonce, plain, header)[: len(plain) + _TAG_SIZE * (protection == Protection.BOTH)]


def seal(
    plain: bytes,
    protection: Protection,
    key: bytes,
    authentication_key: bytes,
    sender: Sender,
    under: Under = Under.GLOBAL,
    *,
    general: bool = False,
) -> bytes:
    """An APDU that has no ciphered form of its own, such as a data notification, gets the general one."""
    control = protection << 4 | _BROADCAST_BIT * (under is Under.BROADCAST)
    body = _body(plain, control, key, authentication_key, sender.nonce)
    tags, general_tag = (_DEDICATED, _GENERAL_DEDICATED) if under is Under.DEDICATED else (_GLOBAL, _GENERAL_GLOBAL)
    if plain[0] in _INITIATE_TAGS or (plain[0] in tags and not general):
        return Ciphered(tags[plain[0]], None, control, sender.counter, body).encode()
    return Ciphered(general_tag, sender.title, control, sender.counter, body).encode()


def prove(challenge: bytes, key: bytes, authentication_key: bytes, sender: Sender) -> bytes:
    """The answer to an HLS-GMAC challenge."""
    control = Protection.AUTHENTICATED << 4
    tag = _body(challenge, control, key, authentication_key, sender.nonce)[-_TAG_SIZE:]
    return bytes([control]) + sender.counter.to_bytes(4) + tag


def check_proof(proof: bytes, challenge: bytes, key: bytes, authentication_key: bytes, title: bytes) -> int | None:
    """The frame counter in a proof that is right."""
    sender = Sender(title, int.from_bytes(proof[1:5]))
    return sender.counter if hmac.compare_digest(proof, prove(challenge, key, authentication_key, sender)) else None


def wrap_key(master_key: bytes, key: bytes) -> bytes:
    return keywrap.aes_key_wrap(master_key, key)


def unwrap_key(master_key: bytes, wrapped: bytes) -> bytes | None:
    try:
        return keywrap.aes_key_unwrap(master_key, wrapped) if len(wrapped) == KEY_SIZE + 8 else None
    except keywrap.InvalidUnwrap:
        return None


def check_value(key: bytes) -> bytes:
    """What an IDIS meter shows its public client, so that no key need be tried blindly."""
    return Cipher(algorithms.AES(key), modes.ECB()).encryptor().update(bytes(KEY_SIZE))[:3]
