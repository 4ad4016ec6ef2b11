"""The two APDUs by which a server refuses a request as a whole. Neither says which request it means."""

from dataclasses import dataclass
from enum import IntEnum
from typing import ClassVar

from dcu.dlms.cursor import Cursor


class StateError(IntEnum):
    SERVICE_NOT_ALLOWED = 1
    SERVICE_UNKNOWN = 2


class ServiceError(IntEnum):
    OPERATION_NOT_POSSIBLE = 1
    SERVICE_NOT_SUPPORTED = 2
    OTHER_REASON = 3
    PDU_TOO_LONG = 4
    DECIPHERING_ERROR = 5
    INVOCATION_COUNTER_ERROR = 6


@dataclass(frozen=True, slots=True)
class ExceptionResponse:
    TAG: ClassVar[int] = 0xD8

    state: int
    reason: int
    expected_counter: int | None = None

    def encode(self) -> bytes:
        counter = b"" if self.expected_counter is None else self.expected_counter.to_bytes(4)
        return bytes([self.TAG, self.state, self.reason]) + counter

    @classmethod
    def read(cls, cursor: Cursor) -> "ExceptionResponse":
        _, state, reason = cursor.take(3)
        has_counter = reason == ServiceError.INVOCATION_COUNTER_ERROR and cursor.remaining
        return cls(state, reason, cursor.uint(4) if has_counter else None)

    def __str__(self) -> str:
        reason = next((known.name for known in ServiceError if known == self.reason), str(self.reason))
        return f"exception {reason.lower().replace('_', '-')}"


@dataclass(frozen=True, slots=True)
class ConfirmedServiceError:
    TAG: ClassVar[int] = 0x0E

    service: int
    kind: int
    reason: int

    def encode(self) -> bytes:
        return bytes([self.TAG, self.service, self.kind, self.reason])

    @classmethod
    def read(cls, cursor: Cursor) -> "ConfirmedServiceError":
        return cls(*cursor.take(4)[1:])

    def __str__(self) -> str:
        return f"confirmed service error {self.service}/{self.kind}/{self.reason}"


Refusal = ExceptionResponse | ConfirmedServiceError

NOT_ALLOWED_NOW = ExceptionResponse(StateError.SERVICE_NOT_ALLOWED, ServiceError.OPERATION_NOT_POSSIBLE)
NOT_SUPPORTED = ExceptionResponse(StateError.SERVICE_NOT_ALLOWED, ServiceError.SERVICE_NOT_SUPPORTED)
TOO_LONG = ExceptionResponse(StateError.SERVICE_NOT_ALLOWED, ServiceError.PDU_TOO_LONG)
NOT_UNDERSTOOD = ExceptionResponse(StateError.SERVICE_UNKNOWN, ServiceError.OTHER_REASON)
DLMS_VERSION_TOO_LOW = ConfirmedServiceError(service=1, kind=6, reason=1)
PDU_SIZE_TOO_SHORT = ConfirmedServiceError(service=1, kind=6, reason=3)
