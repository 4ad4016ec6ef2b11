"""The data that an event carries."""

import contextlib

from dcu.dlms import apdu, axdr
from dcu.dlms.cursor import DecodeError
from dcu.dlms.data import Data, TypeMismatch
from dcu.dlms.notifications import DataNotification, EventNotification
from dcu.events.reasons import Reason


def content_of(reason: str, data: Data) -> Data:
    """Of an alarm, the value that the meter sent."""
    with contextlib.suppress(DecodeError, TypeMismatch):
        match apdu.decode(data.as_bytes()) if reason == Reason.METER_ALARM else None:
            case DataNotification(body=body):
                return axdr.decode(body)
            case EventNotification(item=item) if item.data:
                return axdr.decode(item.data)
    return data
