"""One side's security context: what it puts on the APDUs that it sends, and demands of those that come."""

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import StrEnum
from typing import NamedTuple

from dcu.dlms import ciphering
from dcu.dlms.ciphering import TITLE_SIZE, Ciphered, Protection, Sender, Under
from dcu.dlms.cursor import DecodeError

CHALLENGE_SIZE = 16
CHALLENGE_SIZES = range(8, 65)


class Flaw(StrEnum):
    REPLAY = "its frame counter has been seen before"
    BAD_TAG = "it cannot be deciphered"
    UNPROTECTED = "it has less protection than the policy asks for"


class Insecure(Exception):
    """An APDU is refused."""

    def __init__(self, flaw: Flaw) -> None:
        super().__init__(flaw)
        self.flaw = flaw


@dataclass(frozen=True, slots=True, repr=False)
class Keys:
    """One that is not known is empty."""

    encryption: bytes = b""
    authentication: bytes = b""
    broadcast: bytes = b""


class Opened(NamedTuple):
    plain: bytes
    counter: int | None = None
    """None for an APDU that was not ciphered."""
    under: Under = Under.GLOBAL
    protection: Protection = Protection.NONE


@dataclass(slots=True)
class Context:
    """It does not look for replays: whoever keeps the counters that were seen does that."""

    keys: Keys
    protection: Protection
    title: bytes
    next_counter: Callable[[], int]
    peer_title: bytes = b""
    general: bool = False
    dedicated_key: bytes = field(default=b"", repr=False)

    def seal(self, plain: bytes, under: Under | None = None) -> bytes:
        """By default under the dedicated key if there is one. Each call takes a new frame counter."""
        if not self.protection:
            return plain
        under = under or (Under.DEDICATED if self.dedicated_key else Under.GLOBAL)
        key, sender = self.key(under), Sender(self.title, self.next_counter())
        return ciphering.seal(
            plain, self.protection, key, self.keys.authentication, sender, under, general=self.general
        )

    def open(self, raw: bytes) -> Opened:
        """Raises Insecure."""
        if not raw or raw[0] not in ciphering.TAGS:
            if self.protection:
                raise Insecure(Flaw.UNPROTECTED)
            return Opened(raw)
        try:
            message = Ciphered.decode(raw)
        except DecodeError:
            raise Insecure(Flaw.BAD_TAG) from None
        if not message.protection or self.protection not in message.protection:
            raise Insecure(Flaw.UNPROTECTED)
        key, title = self.key(message.under), self.peer_title or message.title or b""
        # Our own APDU sent back, or that of another device with the same keys, has a good tag too.
        is_from_peer = len(title) == TITLE_SIZE and title != self.title and message.title in (None, b"", title)
        plain = message.open(key, self.keys.authentication, title) if key and is_from_peer else None
        if plain is None:
            raise Insecure(Flaw.BAD_TAG)
        return Opened(plain, message.counter, message.under, message.protection)

    def prove(self, challenge: bytes) -> bytes:
        sender = Sender(self.title, self.next_counter())
        return ciphering.prove(challenge, self.keys.encryption, self.keys.authentication, sender)

    def check_proof(self, proof: bytes, challenge: bytes) -> int | None:
        """The frame counter in the peer's proof, if that is right."""
        if len(self.peer_title) != TITLE_SIZE or self.peer_title == self.title:
            return None
        return ciphering.check_proof(proof, challenge, self.keys.encryption, self.keys.authentication, self.peer_title)

    def key(self, under: Under) -> bytes:
        if under is Under.DEDICATED:
            return self.dedicated_key
        return self.keys.encryption if under is Under.GLOBAL else self.keys.broadcast
