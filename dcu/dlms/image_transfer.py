"""The numbers of image transfer, class 18."""

from enum import IntEnum

from dcu.dlms.obis import Obis

USUAL_NAME = Obis(0, 0, 44, 0, 0)


class ImageAttribute(IntEnum):
    BLOCK_SIZE = 2
    BITMAP = 3
    FIRST_MISSING = 4
    ENABLED = 5
    STATE = 6
    TO_ACTIVATE = 7


class ImageMethod(IntEnum):
    INITIATE = 1
    BLOCK = 2
    VERIFY = 3
    ACTIVATE = 4


class ImageState(IntEnum):
    IDLE = 0
    INITIATED = 1
    VERIFYING = 2
    VERIFIED = 3
    VERIFICATION_FAILED = 4
    ACTIVATING = 5
    ACTIVATED = 6
    ACTIVATION_FAILED = 7
