"""What an operator chooses about a G3 network."""

from dataclasses import dataclass
from enum import StrEnum

from plc.g3.numbers import PAN_MASK

_TONE_MASK_SIZE = 9
_RANGES = {
    "pan_id": (0, 0xFFFF),
    "meter_port": (1, 0xFFFF),
    "own_port": (1, 0xFFFF),
    "max_hops": (1, 14),
    "route_lifetime": (1, 0xFFFF),
    "rf_band": (0, 0xFF),
    "rf_mode": (0, 0xFF),
    "rf_channel": (0, 0xFFFF),
    "rf_duty_cycle_limit": (0, 0xFFFF),
}


class Band(StrEnum):
    CENELEC_A = "cenelec-a"
    CENELEC_B = "cenelec-b"
    FCC = "fcc"
    ARIB = "arib"

    @property
    def code(self) -> int:
        return list(Band).index(self)


@dataclass(frozen=True, slots=True)
class G3Options:
    """None leaves a setting as the firmware has it. Raises ValueError, which begins with the name of the field."""

    band: Band = Band.CENELEC_A
    pan_id: int | None = None
    """None chooses one at the first start that no neighbour is heard to use, and keeps it."""
    meter_port: int = 61616
    own_port: int = 61617
    max_hops: int = 14
    route_lifetime: int | None = None
    """In minutes."""
    tone_mask: bytes | None = None
    compression_context: bool = True
    """Whether context 0 is the link-local prefix with the PAN id. The meters must agree."""
    rf_enabled: bool | None = None
    rf_band: int | None = None
    rf_mode: int | None = None
    rf_channel: int | None = None
    rf_duty_cycle_limit: int | None = None
    """Seconds on the air in each measuring period."""

    def __post_init__(self) -> None:
        for name, (lowest, highest) in _RANGES.items():
            if (value := getattr(self, name)) is not None and not lowest <= value <= highest:
                raise ValueError(f"{name} must be from {lowest} to {highest}")
        if self.pan_id is not None and self.pan_id & ~PAN_MASK:
            raise ValueError(f"pan_id must have bits 8 and 9 clear, as 0x{self.pan_id & PAN_MASK:04X} has")
        if self.tone_mask is not None and len(self.tone_mask) != _TONE_MASK_SIZE:
            raise ValueError(f"tone_mask must have {_TONE_MASK_SIZE} bytes")
