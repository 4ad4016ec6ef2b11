"""What an operator chooses about a PRIME network."""

from dataclasses import dataclass

from plc.prime.numbers import CHANNELS, SECURITY_PROFILES


def channels_in(mask: int) -> list[int]:
    return [channel for channel in CHANNELS if mask >> channel - 1 & 1]


@dataclass(frozen=True, slots=True)
class PrimeOptions:
    """None leaves a setting as the modem has it. Raises ValueError, which begins with the name of the field."""

    channel_mask: int | None = None
    """Bit 0 is channel 1. Of several, the modem is put on the lowest that it allows."""
    mac_bc: bool | None = None
    """PRIME 1.4's backward compatibility with 1.3.6. No known firmware lets the host change it."""
    security_profile: int | None = None
    """With 1 or 2, only nodes whose device-unique key is known get in."""

    def __post_init__(self) -> None:
        if self.channel_mask is not None and not 0 < self.channel_mask < 1 << len(CHANNELS):
            raise ValueError("channel_mask must be from 1 to 255")
        if self.security_profile is not None and self.security_profile not in SECURITY_PROFILES:
            raise ValueError("security_profile must be 0, 1 or 2")
