"""The attributes of the G3 modem's adaptation and MAC layers, as they are after it is initialised."""

from plc.emulator.g3_node import Keyring
from plc.g3.numbers import COUNTERS, KEY_SIZE, NO_ADDRESS, NO_PAN, Adp, Mac, Status

DEMO_GROUP_KEY = bytes.fromhex("af4d6dccf14de7c1c4235e6fef6c151f")
_READ_ONLY = {Adp.VERSION, Mac.OWN_EUI, Mac.PLC_PRESENT, Mac.RF_PRESENT}
_HIGHEST: dict[int, int] = {Adp.MAX_HOPS: 14, Adp.DEVICE_TYPE: 2, Mac.RF_DISABLED: 1, Mac.RF_MODE: 2}
_CONTEXTS = 16
_CONTEXT_HEAD = 4


class Attributes:
    def __init__(self, eui: bytes, *, has_radio: bool) -> None:
        self.keyring = Keyring({0: DEMO_GROUP_KEY})
        self.adp: dict[int, bytes] = {
            Adp.MAX_HOPS: b"\x08",
            Adp.DEVICE_TYPE: b"\x01",
            Adp.ROUTE_LIFETIME: (360).to_bytes(2),
            Adp.VERSION: bytes([1, 0, 1, 24, 9, 1]),
        }
        self.mac: dict[int, bytes] = {
            Mac.PAN_ID: NO_PAN.to_bytes(2),
            Mac.SHORT_ADDRESS: NO_ADDRESS.to_bytes(2),
            Mac.TONE_MASK: b"\xff" * 9,
            Mac.OWN_EUI: eui[::-1],
            Mac.PLC_PRESENT: b"\x01",
            Mac.RF_PRESENT: bytes([has_radio]),
            **dict.fromkeys(COUNTERS, bytes(4)),
        }
        if has_radio:
            self.mac |= {Mac.RF_BAND: b"\x04", Mac.RF_MODE: b"\x01", Mac.RF_CHANNEL: bytes(2)}
            self.mac |= {Mac.RF_DUTY_CYCLE_LIMIT: (90).to_bytes(2), Mac.RF_DISABLED: b"\x00"}

    def number(self, attribute: Adp | Mac) -> int:
        return int.from_bytes((self.adp if isinstance(attribute, Adp) else self.mac)[attribute])

    def count(self, counter: Mac) -> None:
        self.mac[counter] = ((self.number(counter) + 1) & 0xFFFFFFFF).to_bytes(4)

    def radio_is_on(self, channel: int) -> bool:
        return self.mac.get(Mac.RF_DISABLED) == b"\x00" and self.number(Mac.RF_CHANNEL) == channel

    def set_adp(self, attribute: int, index: int, value: bytes) -> Status:
        if attribute == Adp.CONTEXT:
            if index >= _CONTEXTS:
                return Status.BAD_INDEX
            is_whole = len(value) >= _CONTEXT_HEAD and len(value) == _CONTEXT_HEAD + (value[3] + 7) // 8
            return Status.SUCCESS if is_whole or not value else Status.BAD_PARAMETER
        if attribute not in self.adp:
            return Status.UNSUPPORTED_ATTRIBUTE
        if attribute in _READ_ONLY:
            return Status.READ_ONLY
        return Status.SUCCESS if _store(self.adp, attribute, value) else Status.BAD_PARAMETER

    def set_mac(self, attribute: int, index: int, value: bytes) -> Status:
        if attribute == Mac.KEY_TABLE:
            if index > 1:
                return Status.MAC_BAD_INDEX
            if len(value) != KEY_SIZE:
                return Status.MAC_BAD_PARAMETER
            self.keyring.keys[index] = value
            return Status.SUCCESS
        if attribute not in self.mac:
            return Status.MAC_UNSUPPORTED_ATTRIBUTE
        if attribute in _READ_ONLY:
            return Status.MAC_READ_ONLY
        return Status.SUCCESS if _store(self.mac, attribute, value) else Status.MAC_BAD_PARAMETER


def _store(values: dict[int, bytes], attribute: int, value: bytes) -> bool:
    number = int.from_bytes(value)
    if is_valid := len(value) == len(values[attribute]) and number <= _HIGHEST.get(attribute, number):
        values[attribute] = value
    return is_valid
