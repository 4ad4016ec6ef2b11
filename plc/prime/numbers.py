"""The numbers inside the PRIME modem's messages."""

from enum import IntEnum

BASE_ADDRESS = 0x0000
BROADCAST_ADDRESS = 0x0FFF
NODE_ADDRESSES = range(0x0001, 0x0FFE)
BASE_SWITCH_ID = 0
NO_SWITCH_ID = 0xFF
BASE_NODE_STATE = 4
FIRST_CHANNEL = 0x0001
CHANNELS = range(1, 9)
SECURITY_PROFILES = range(3)
MAC_SIZE = 6
KEY_SIZE = 16
ALL_NODES = b"\xff" * MAC_SIZE
LARGEST_IMAGE = 384 * 1024
LONGEST_IDENTITY = 32
"""Of an image's vendor, model or version."""
PAGE_SIZES = (32, 64, 128, 192)
"""Their codes count from 1; with 0 the base node chooses."""
MATCH_VENDOR, MATCH_MODEL = 0x02, 0x04


class Pib(IntEnum):
    MAC_VERSION = 0x0001
    BACKWARD_COMPATIBLE = 0x0030
    REGISTERED_NODES = 0x0050
    LINK_QUALITY = 0x0059
    UNREGISTER = 0x006D
    FIRMWARE_VERSION = 0x0075
    VENDOR = 0x0076
    PRODUCT = 0x0077
    OWN_MAC = 0x8100
    NODE_STATE = 0x8101
    CHOOSE_SECURITY_PROFILE = 0x8137
    NODE_KEY = 0x8140
    SECURITY_PROFILE = 0x8141
    WHITELIST = 0x8150
    WHITELIST_ENABLED = 0x8151
    CONNECTED_NODES = 0x8250
    UPGRADING_NODES = 0x8350


class PhyPib(IntEnum):
    MANUFACTURING_MODE = 0x808E
    CHANNEL = 0x8090
    ALLOWED_CHANNELS = 0x8092


class MacCounter(IntEnum):
    DATA_SENT = 0x0040
    DATA_RECEIVED = 0x0041
    CONTROL_SENT = 0x0042
    CONTROL_RECEIVED = 0x0043
    ACCESS_FAILURES = 0x0044
    CHANNEL_BUSY = 0x0045


class PhyCounter(IntEnum):
    BAD_CRC = 0x00A0
    FAILED_CRC = 0x00A1
    DROPPED_SENDING = 0x00A2
    DROPPED_RECEIVING = 0x00A3
    FRAMES_RECEIVED = 0x00A4


class Ack(IntEnum):
    OK = 0
    ERROR = 1


class PlmeResult(IntEnum):
    SUCCESS = 0
    REJECTED = 2


class MlmeResult(IntEnum):
    DONE = 0
    FAILED = 1
    NO_SUCH_DEVICE = 4
    BAD_ATTRIBUTE = 11
    OUT_OF_RANGE = 12
    READ_ONLY = 13


class DataStatus(IntEnum):
    SUCCESS = 0
    TIMEOUT = 2
    SEND_ERROR = 0x80
    MAC_BUSY = 0x81
    NO_BUFFERS = 0x82
    CONNECTION_CLOSED = 0x83
    MAC_RECEIVING = 0x84
    BAD_ADDRESS = 0xC0
    BAD_HANDLE = 0xC1
    PREVIOUS_PENDING = 0xC2
    BAD_DESTINATION = 0xC3


class Event(IntEnum):
    REGISTER = 0
    UNREGISTER = 1
    PROMOTE = 2
    DEMOTE = 3
    ALIVE = 4
    REBOOT = 5
    NO_KEY = 6
    NOT_WHITELISTED = 7


class Signature(IntEnum):
    NONE = 0
    RSA_3072 = 1
    ECDSA_256 = 2


class UpgradeCode(IntEnum):
    """In the acknowledgement of a request."""

    OK = 0
    ERROR = 1
    BAD_MAC = 2
    BAD_MODEL = 3
    BAD_CRC = 4
    BAD_DATA = 5
    BAD_FILE_CRC = 6
    CHECKING = 7
    RUNNING = 8


class UpgradeState(IntEnum):
    IDLE = 0
    RECEIVING = 1
    COMPLETE = 2
    COUNTDOWN = 3
    ON_TRIAL = 4
    """PRIME's "upgrade": the node runs the new image, and goes back to the former unless the base node confirms it."""
    EXCEPTION = 5
    UNKNOWN = 0x7F
    ENDED = 0x80
    """Of ALL_NODES, when the base node has finished."""


class UpgradeException(IntEnum):
    """What a status in the state EXCEPTION has in place of its pages."""

    GENERAL = 0
    PROTOCOL = 1
    BAD_CRC = 2
    BAD_IMAGE = 3
    BAD_SIGNATURE = 4
    NOT_CONFIRMED = 5


class UpgradeFault(IntEnum):
    """In an error indication. 1 to 5 say that the node was in the wrong state; 0 and those from 18 are no faults."""

    OTHER_VERSION = 6
    REVERTED_AT_START = 7
    REVERTED = 8
    NO_MORE_RETRIES = 9
    UNICAST_TIMEOUT = 10
    NO_CONFIRMATION = 11
    REVERTED_FOR_CRC = 12
    NO_RESTART = 13
    BAD_BITMAP = 14
    BAD_LIST = 15
    OTHER_VENDOR = 16
    OTHER_MODEL = 17
    ALREADY_UPGRADED = 18
