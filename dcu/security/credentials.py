"""The words for what secures an association, as family files, key lists and the database spell them."""

from dataclasses import dataclass
from enum import StrEnum, auto

from dcu.dlms.acse import Mechanism
from dcu.dlms.ciphering import KEY_SIZE, Protection

MAX_PASSWORD = 64


class Role(StrEnum):
    PUBLIC = auto()
    MANAGEMENT = auto()
    READING = auto()
    FIRMWARE = auto()
    BROADCAST = auto()


SECURED_ROLES = [role for role in Role if role is not Role.PUBLIC]


class Secret(StrEnum):
    PASSWORD = auto()
    ENCRYPTION = auto()
    AUTHENTICATION = auto()
    BROADCAST = auto()
    MASTER = auto()

    @property
    def label(self) -> str:
        return self.value if self is Secret.PASSWORD else f"{self.value} key"

    def fits(self, value: bytes) -> bool:
        """An empty value means the family's."""
        return len(value) <= MAX_PASSWORD if self is Secret.PASSWORD else len(value) in (0, KEY_SIZE)


class Trouble(StrEnum):
    FATAL = auto()
    """Nothing is sent in this association."""
    REJECTED = auto()
    HLS = auto()
    DECIPHERING = auto()
    COUNTER = auto()


ROTATABLE = (Secret.ENCRYPTION, Secret.AUTHENTICATION, Secret.BROADCAST)

MECHANISMS = {"none": Mechanism.NONE, "lls": Mechanism.LLS, "hls-gmac": Mechanism.HLS_GMAC}
POLICIES = {
    "none": Protection.NONE,
    "authenticated": Protection.AUTHENTICATED,
    "encrypted": Protection.ENCRYPTED,
    "both": Protection.BOTH,
}


@dataclass(frozen=True, slots=True)
class Suite:
    """How one association is secured. A family gives each field, and a meter may have its own."""

    authentication: str = "none"
    policy: str = "none"
    dedicated_key: bool = False
    general_ciphering: bool = False

    @property
    def mechanism(self) -> Mechanism:
        return MECHANISMS[self.authentication]

    @property
    def protection(self) -> Protection:
        return POLICIES[self.policy]

    @property
    def needs(self) -> list[Secret]:
        """The keys that a handshake uses, and so proves."""
        authenticates = self.mechanism is Mechanism.HLS_GMAC or Protection.AUTHENTICATED in self.protection
        return (
            [Secret.ENCRYPTION, Secret.AUTHENTICATION] if authenticates else [Secret.ENCRYPTION] * bool(self.protection)
        )


def parse_key(text: str) -> bytes:
    """32 hex digits, however they are spaced. The error never repeats them."""
    digits = "".join(text.split()).replace(":", "").replace("-", "").lower().replace("0x", "")
    if strangers := sum(digit not in "0123456789abcdef" for digit in digits):
        raise ValueError(f"must be {2 * KEY_SIZE} hex digits, but {strangers} of its characters are none")
    if len(digits) != 2 * KEY_SIZE:
        raise ValueError(f"must be {2 * KEY_SIZE} hex digits, not {len(digits)}")
    return bytes.fromhex(digits)
