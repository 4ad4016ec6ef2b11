"""The firmware's build options, and the settings and tables that the host can change.

Where the vendor does not say what the firmware does, it does what is hardest on the host: it forgets all at a reboot,
and a change has no effect on nodes that have registered already.
"""

from collections import Counter
from dataclasses import dataclass

from plc.emulator.line import Station
from plc.prime.numbers import (
    BASE_NODE_STATE,
    CHANNELS,
    KEY_SIZE,
    MAC_SIZE,
    SECURITY_PROFILES,
    Event,
    MacCounter,
    MlmeResult,
    PhyCounter,
    PhyPib,
    Pib,
)

STOCK_NODES = 25
REBUILT_NODES = 2000
"""The most that the firmware can be built for. The whitelist and the table of keys are taken to be of the same size."""


@dataclass(frozen=True, slots=True)
class Firmware:
    is_1_4: bool = True
    """PRIME 1.3.6 has no security, no band plan, no list of links and no phase detection."""
    allowed_channels: int = 0xFF
    mac_bc: bool = False
    security_profile: int = 0


class Attributes:
    def __init__(self, firmware: Firmware, max_nodes: int, mac: bytes) -> None:
        self.firmware = firmware
        self.max_nodes = max_nodes
        self.mac = mac
        self.in_manufacturing_mode = not any(mac)
        self._stored_channel = CHANNELS[0]
        self.reset()

    def reset(self) -> None:
        self.channel = self._stored_channel
        self.security_profile = self.firmware.security_profile if self.firmware.is_1_4 else 0
        self.whitelist_enabled = False
        self.whitelist: set[bytes] = set()
        self.counts: Counter[int] = Counter()
        self._keys: dict[bytes, bytes] = {}

    def turns_away(self, mac: bytes) -> Event | None:
        if self.whitelist_enabled and mac not in self.whitelist:
            return Event.NOT_WHITELISTED
        return Event.NO_KEY if self.security_profile and mac not in self._keys else None

    def shares_key_with(self, station: Station) -> bool:
        return not self.security_profile or self._keys.get(station.mac) == station.key

    def get(self, pib: int) -> bytes | None:
        values: dict[int, bytes] = {
            Pib.NODE_STATE: bytes([BASE_NODE_STATE]),
            Pib.FIRMWARE_VERSION: (b"HB14.01.01" if self.firmware.is_1_4 else b"B13.01.01").ljust(16, b"\0"),
            Pib.VENDOR: bytes(2),
            Pib.PRODUCT: b"\x39\x41",
            Pib.OWN_MAC: self.mac,
            Pib.WHITELIST_ENABLED: bytes([self.whitelist_enabled]),
        }
        if self.firmware.is_1_4:
            values[Pib.MAC_VERSION] = b"\x01"
            values[Pib.BACKWARD_COMPATIBLE] = self.firmware.mac_bc.to_bytes(2)
            values[Pib.SECURITY_PROFILE] = bytes([self.security_profile])
        return self._count(pib, 4) if pib in list(MacCounter) else values.get(pib)

    def set(self, pib: int, value: bytes) -> MlmeResult:
        match pib, len(value):
            case Pib.OWN_MAC, 6 if self.in_manufacturing_mode:
                self.mac = value
            case Pib.WHITELIST_ENABLED, 1:
                self.whitelist_enabled = any(value)
            case Pib.CHOOSE_SECURITY_PROFILE, size if self.firmware.is_1_4:
                if size != 1 or value[0] not in SECURITY_PROFILES:
                    return MlmeResult.OUT_OF_RANGE
                self.security_profile = value[0]
            case Pib.NODE_KEY, size if self.firmware.is_1_4:
                mac = value[:MAC_SIZE]
                if size != MAC_SIZE + KEY_SIZE or (mac not in self._keys and len(self._keys) >= self.max_nodes):
                    return MlmeResult.FAILED
                self._keys[mac] = value[MAC_SIZE:]
            case _:
                return MlmeResult.READ_ONLY if self.get(pib) else MlmeResult.BAD_ATTRIBUTE
        return MlmeResult.DONE

    def get_phy(self, pib: int) -> bytes | None:
        if pib in list(PhyCounter):
            return self._count(pib, 4 if pib == PhyCounter.FRAMES_RECEIVED else 2)
        values: dict[int, int] = {PhyPib.CHANNEL: self.channel, PhyPib.MANUFACTURING_MODE: self.in_manufacturing_mode}
        if self.firmware.is_1_4:
            values[PhyPib.ALLOWED_CHANNELS] = self.firmware.allowed_channels
        return bytes([values[pib]]) if pib in values else None

    def set_channel(self, channel: int) -> bool:
        """Whether it has changed."""
        if channel not in CHANNELS or not self.firmware.allowed_channels >> channel - 1 & 1:
            return False
        if self.in_manufacturing_mode:
            self._stored_channel = channel
        elif not self.firmware.is_1_4:
            return False
        former, self.channel = self.channel, channel
        return channel != former

    def whitelist_add(self, mac: bytes) -> bool:
        if taken := mac not in self.whitelist and len(self.whitelist) < self.max_nodes:
            self.whitelist.add(mac)
        return taken

    def whitelist_remove(self, mac: bytes) -> bool:
        was_listed = mac in self.whitelist
        self.whitelist.discard(mac)
        return was_listed

    def _count(self, pib: int, size: int) -> bytes:
        return (self.counts[pib] % (1 << 8 * size)).to_bytes(size)
