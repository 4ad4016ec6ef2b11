"""Any plain APDU to and from bytes."""

from collections.abc import Callable
from typing import get_args

from dcu.dlms import service_codec
from dcu.dlms.acse import AssociationRequest, AssociationResponse, ReleaseRequest, ReleaseResponse
from dcu.dlms.cursor import Cursor, DecodeError
from dcu.dlms.errors import ConfirmedServiceError, ExceptionResponse
from dcu.dlms.general_blocks import GeneralBlock
from dcu.dlms.initiate import InitiateRequest, InitiateResponse
from dcu.dlms.notifications import DataNotification, DataNotificationConfirm, EventNotification
from dcu.dlms.services import ServiceApdu

_Tagged = (
    AssociationRequest
    | AssociationResponse
    | ReleaseRequest
    | ReleaseResponse
    | InitiateRequest
    | InitiateResponse
    | ExceptionResponse
    | ConfirmedServiceError
    | DataNotification
    | DataNotificationConfirm
    | EventNotification
    | GeneralBlock
)
Apdu = ServiceApdu | _Tagged

_READERS: dict[int, Callable[[Cursor], Apdu]] = {
    **dict.fromkeys(service_codec.TAGS, service_codec.read),
    **{kind.TAG: kind.read for kind in get_args(_Tagged)},
}


def encode(apdu: Apdu) -> bytes:
    return service_codec.encode(apdu) if isinstance(apdu, ServiceApdu) else apdu.encode()


def decode(raw: bytes) -> Apdu:
    """Raises DecodeError, and nothing else, for bytes that are not exactly one APDU."""
    if not raw:
        raise DecodeError("the APDU is empty")
    if raw[0] not in _READERS:
        raise DecodeError(f"unknown kind of APDU {raw[0]:02x}")
    cursor = Cursor(raw)
    apdu = _READERS[raw[0]](cursor)
    cursor.finish()
    return apdu
