"""The numbers inside the G3 modem's messages."""

from enum import IntEnum, IntFlag

COORDINATOR = 0x0000
NODE_ADDRESSES = range(0x0001, 0x8000)
NO_ADDRESS = 0xFFFF
NO_PAN = 0xFFFF
PAN_MASK = 0xFCFF
"""The two bits that it clears would be the group and universal bits of an IPv6 interface id."""
KEY_SIZE = 16
DEMO_PSK = bytes.fromhex("ab10341145111bc3c12de8ff11142204")
"""Published by the vendor, and in the firmware until it is replaced."""
COMPOSITE_METRIC = 0x0F
UNFRAGMENTED = 400
"""The longest IPv6 packet that is sure to travel in one piece."""
NEIGHBOUR_LQI = 16
"""Its place in an entry of the neighbour table."""


class SerialStatus(IntEnum):
    SUCCESS = 0
    NOT_ALLOWED = 1
    UNKNOWN_COMMAND = 2


class Status(IntEnum):
    """Of the adaptation layer, and of the MAC layer below it."""

    SUCCESS = 0x00
    INVALID_REQUEST = 0xA1
    FAILED = 0xA2
    INVALID_PACKET = 0xA3
    NOT_PERMITTED = 0xA4
    NO_ROUTE = 0xA5
    TIMEOUT = 0xA6
    BAD_INDEX = 0xA7
    BAD_PARAMETER = 0xA8
    NO_BEACON = 0xA9
    READ_ONLY = 0xB0
    UNSUPPORTED_ATTRIBUTE = 0xB1
    BUSY = 0xB3
    NO_BUFFERS = 0xB4
    QUEUE_FULL = 0xD0
    CHANNEL_ACCESS_FAILURE = 0xE1
    TOO_LONG = 0xE5
    MAC_BAD_PARAMETER = 0xE8
    NO_ACK = 0xE9
    MAC_UNSUPPORTED_ATTRIBUTE = 0xF4
    MAC_BAD_INDEX = 0xF9
    MAC_READ_ONLY = 0xFB


class LbpStatus(IntEnum):
    OK = 0
    UNSUPPORTED = 2
    BAD_LENGTH = 4


class Medium(IntEnum):
    PLC = 0
    RF = 1


class Buffer(IntFlag):
    LARGE = 1
    MEDIUM = 2
    SMALL = 4


BUFFER_SIZES = {Buffer.SMALL: 100, Buffer.MEDIUM: 400, Buffer.LARGE: 1280}


class Adp(IntEnum):
    CONTEXT = 0x07
    MAX_HOPS = 0x0F
    DEVICE_TYPE = 0x10
    ROUTE_LIFETIME = 0x12
    VERSION = 0x1C
    ROUTE_COUNT = 0x080000C8


class Mac(IntEnum):
    PAN_ID = 0x50
    SHORT_ADDRESS = 0x53
    KEY_TABLE = 0x71
    DATA_SENT = 0x101
    DATA_RECEIVED = 0x102
    CONTROL_SENT = 0x103
    CONTROL_RECEIVED = 0x104
    ACCESS_FAILURES = 0x105
    NO_ACK = 0x106
    BROADCAST_RECEIVED = 0x107
    BROADCAST_SENT = 0x108
    BAD_CRC = 0x109
    TONE_MASK = 0x110
    RF_MODE = 0x21E
    RF_CHANNEL = 0x21F
    RF_DUTY_CYCLE_LIMIT = 0x222
    RF_DISABLED = 0x224
    RF_BAND = 0x225
    OWN_EUI = 0x08000001
    NEIGHBOUR = 0x08000002
    PLC_PRESENT = 0x0800002C
    RF_PRESENT = 0x08000221


COUNTERS = [counter for counter in Mac if Mac.DATA_SENT <= counter <= Mac.BAD_CRC]


class Lbp(IntEnum):
    PSK = 2
    GROUP_KEY = 3
    NEXT_GROUP_KEY = 4
    MESSAGE_TIMEOUT = 6
