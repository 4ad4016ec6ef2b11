"""The kinds of event, and what each may take of the list and of the flash."""

from enum import IntEnum, StrEnum, auto
from typing import NamedTuple

CAPACITY = 16384
LEFT_OUT = -128
"""The status of an entry that counts the events of its kind that a flood kept off the list."""
LOCAL_ACCESS = 2
"""The status of a connection event for an association that is asked for on the local DLMS port."""


class Reason(StrEnum):
    START = auto()
    RESTART = auto()
    METER_STATE = auto()
    CONNECTION = auto()
    CONFIGURATION = auto()
    MODEM = auto()
    METER_CLOCK = auto()
    SECURITY = auto()
    METER_ALARM = auto()
    COMMAND = auto()
    METER_UNHEARD = auto()
    PUSH = auto()
    UPDATE_START = auto()
    UPDATE_END = auto()
    NETWORK = auto()
    TIME_VALIDATION = auto()
    EMERGENCY = auto()
    STORAGE = auto()
    MODEM_UPGRADE = auto()
    TAMPER = auto()
    POWER_FAIL = auto()
    LOGIN = auto()
    DELIVERY = auto()
    BROADCAST = auto()


class Login(IntEnum):
    """The status of a log-in event."""

    ENDED = 2
    ACCEPTED = 1
    REFUSED = 0
    LOCKED = -1


class Incident(IntEnum):
    """The status of a security event."""

    KEYS_ROTATED = 1
    ASSOCIATION_REFUSED = -1
    REPLAY = -2
    BAD_TAG = -3
    UNPROTECTED = -4
    COUNTER_FELL = -5
    COUNTER_ENDING = -6
    ROTATION_FAILED = -7
    CONNECTION_REFUSED = -8
    PERMISSION_DENIED = -9
    CERTIFICATE = -10
    DEVICE_KEY = -11
    JOIN_REFUSED = -12
    AUTHENTICATION_FAILED = -13


class Delivery(IntEnum):
    """The status of a delivery event."""

    WORKS = 1
    FAILS = 0
    LOST = -1


class Rate(NamedTuple):
    """So many at once, and then one for each interval."""

    burst: int
    interval: float


class Allowance(NamedTuple):
    reserve: int = 128
    """So many of its latest entries are never pushed out by another kind."""
    each: Rate | None = Rate(60, 60)
    """For one source: a meter, or an address."""
    together: Rate | None = Rate(8192, 5)
    linger: float = 2.0
    """Seconds that it may wait to share a commit."""


ALLOWANCES = dict.fromkeys(Reason, Allowance()) | {
    Reason.CONFIGURATION: Allowance(2048, None, None),
    Reason.SECURITY: Allowance(256, Rate(5, 3600), Rate(1024, 60)),  # for each incident
    Reason.METER_ALARM: Allowance(4096),
    Reason.COMMAND: Allowance(2048),
    Reason.UPDATE_START: Allowance(512),
    Reason.UPDATE_END: Allowance(512),
    Reason.CONNECTION: Allowance(512, Rate(600, 30), Rate(1200, 10), linger=60),
    Reason.LOGIN: Allowance(512, Rate(600, 30), None),
    Reason.PUSH: Allowance(128, None, Rate(CAPACITY, 5)),
}
