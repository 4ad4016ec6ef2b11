"""The names and numbers of DCSAP's object model. Those marked provisional are not fixed by the scenarios."""

from enum import IntEnum, IntFlag

from dcu.config.values import DAY
from dcu.dlms.obis import Obis


def _own(c: int, d: int, e: int) -> Obis:
    return Obis(0, 100, c, d, e)


def is_own(obis: Obis) -> bool:
    """Whether the concentrator answers for this object, even under a meter's device id."""
    return (obis.a, obis.b) == (0, 100)


def is_of_session(obis: Obis) -> bool:
    return is_own(obis) and obis.c in (SESSION_CACHE.c, SESSION_CLIENT.c)


CONCENTRATOR = 0
"""Its device id."""


class OwnClass(IntEnum):
    METER_LIST = 40000
    EVENT_LIST = 40001
    STATISTICS = 40002
    PRIME_MODEM = 40051
    FIRMWARE_CONTROL = 40054
    EMERGENCY = 40055
    STRING_LIST = 40100
    FIRMWARE = 40101
    METER_INFORMATION = 40102
    RUN_INFORMATION = 40103
    PROFILES = 40160
    ASSOCIATION = 40199
    NETWORK = 40900  # our own
    BROADCASTS = 40901  # our own


METER_LIST = _own(0, 0, 0)
FIRMWARE = _own(0, 0, 1)
RUN_INFORMATION = _own(0, 0, 2)
EVENT_LIST = _own(0, 0, 3)
NTP_SERVERS = _own(0, 0, 4)
STATISTICS = _own(0, 0, 5)
STATUS_FLAGS = _own(0, 99, 0)
APPLICATION_STATISTICS = _own(0, 100, 0)
PRIME_MODEM = _own(0, 128, 0)
DEBUG = _own(0, 130, 0)
FIRMWARE_CONTROL = _own(0, 131, 0)
EMERGENCY = _own(0, 132, 0)
DEVICE_ID_2 = _own(128, 0, 0)
FIRMWARE_VERSION = _own(128, 0, 1)
SERVICES = _own(170, 0, 1)
WAN = _own(170, 0, 2)
LAN = _own(170, 0, 8)
NETWORK = _own(200, 0, 0)  # our own
BROADCASTS = _own(201, 0, 0)  # our own
METER_INFORMATION = _own(64, 0, 0)
METER_FIRMWARE = _own(64, 0, 1)
PROFILES = _own(160, 0, 1)

# The last number of these four is the association's.
ASSOCIATION = _own(65, 0, 0)
COUNTER_SENT = _own(66, 0, 0)
COUNTER_BROADCAST = _own(66, 1, 0)  # provisional
COUNTER_RECEIVED = _own(66, 128, 0)  # provisional
ASSOCIATIONS = {"reading": 2, "management": 3, "firmware": 4, "broadcast": 6}  # 2 and 6 are provisional
ROTATIONS = {"": 0, "waiting": 1, "failed": 2}  # our own

SESSION_CACHE = _own(32, 0, 0)
SESSION_NOTIFICATIONS = _own(32, 0, 1)
SESSION_ORIGIN = _own(32, 1, 0)
SESSION_COMMON_NAME = _own(32, 1, 1)
SESSION_GROUP = _own(32, 1, 2)
SESSION_CLIENT = _own(63, 0, 0)
SESSION_TIMEOUT = _own(63, 0, 1)  # provisional
SESSION_ROW_LIMIT = _own(63, 0, 2)  # provisional

LONGEST_TIMEOUT = 7 * DAY

ROLES = {1: "management", 2: "reading", 3: "firmware", 16: "public"}
"""A session's client address names a role, which each meter family maps to an address of its own."""

MEDIA = {"prime": 0, "rs485": 1, "tcp": 2, "g3": 3}  # provisional
CARRIERS = {"plc": 0, "rf": 1}  # our own
REASONS = {  # provisional, but for 1, 160, 161, 176 and 255
    "start": 0,
    "restart": 1,
    "update_start": 2,
    "update_end": 3,
    "meter_state": 4,
    "connection": 160,
    "login": 161,
    "configuration": 162,
    "network": 163,
    "time_validation": 164,
    "emergency": 165,
    "modem": 166,
    "meter_clock": 167,
    "security": 168,
    "meter_alarm": 169,
    "command": 170,
    "meter_unheard": 171,
    "storage": 172,
    "modem_upgrade": 173,
    "delivery": 174,
    "broadcast": 175,
    "tamper": 176,
    "power_fail": 177,
    "push": 255,
}


class Origin(IntEnum):
    LOCAL = 0  # provisional
    REMOTE_PLAIN = 1  # provisional
    REMOTE_TLS = 2


class Group(IntEnum):
    PLAIN = 1  # provisional
    TLS = 2
    READ_ONLY = 3


class StatusFlag(IntFlag):  # provisional
    MODEM_DOWN = 1 << 0
    TIME_NOT_VALID = 1 << 1
    COVER_OPEN = 1 << 2
    STORAGE = 1 << 3
    UPDATE_RUNNING = 1 << 4
    POWER_FAILING = 1 << 5


class AssociationFlag(IntFlag):  # provisional
    FATAL = 1 << 0
    REJECTED = 1 << 1
    HLS = 1 << 2
    DECIPHERING = 1 << 3
    COUNTER = 1 << 4


class Field(IntEnum):  # provisional
    """The bit of each field in the extended meter list. The plain list has the first six."""

    CHANGE_SEQ = 0
    CHANGE_TIME = 1
    DEVICE_ID = 2
    MANUFACTURER = 3
    NAME = 4
    PRESENT = 5
    MEDIUM = 6
    MAC = 7
    PLC_ADDRESS = 8
    TOPOLOGY = 9
    FIRMWARE = 10
    FAMILY = 11
    PROFILE_RANGE = 12
    LAST_CONTACT = 13
    CLOCK_OFFSET = 14
    PHASE = 15
    UPDATE_STATUS = 16
    ASSOCIATION_ERRORS = 17
