"""What a meter may note in its event logs. Each model has its own codes for these."""

from enum import Enum, auto


class Happening(Enum):
    POWER_DOWN = auto()
    POWER_UP = auto()
    CLOCK_SET_FROM = auto()
    CLOCK_SET_TO = auto()
    CLOCK_SHIFTED = auto()
    CALENDAR_WRITTEN = auto()
    CALENDAR_ACTIVATED = auto()
    PROFILE_CLEARED = auto()
    RELAY_READY = auto()
    REMOTE_DISCONNECT = auto()
    REMOTE_CONNECT = auto()
    LOCAL_DISCONNECT = auto()
    COVER_OPENED = auto()
    COVER_CLOSED = auto()
    FIRMWARE_READY = auto()
    FIRMWARE_ACTIVATED = auto()
    FIRMWARE_REFUSED = auto()
    KEYS_CHANGED = auto()
    AUTHENTICATION_FAILED = auto()
    DECIPHERING_FAILED = auto()
    REPLAY = auto()
