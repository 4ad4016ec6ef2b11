"""What the object tables share."""

from dcu.dlms import axdr
from dcu.dlms.cosem import AccessError
from dcu.dlms.data import Data, TypeMismatch, octets
from dcu.dlms.services import Code, Selection
from dcu.dlms.timestamp import DateTime


def date_time(unix: float) -> Data:
    """On this link every time is in UTC."""
    return octets(DateTime.at(unix).encode())


def parameters(selection: Selection) -> Data:
    """The parameters of selector 1."""
    if selection.selector != 1:
        raise TypeMismatch(f"there is no selector {selection.selector}")
    return axdr.decode(selection.parameters)


def require_stored(stored: bool) -> None:
    """Success is reported only for a change that is on disk."""
    if not stored:
        raise AccessError(Code.TEMPORARY_FAILURE)
