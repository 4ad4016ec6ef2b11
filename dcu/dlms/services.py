"""Get, Set and Action as whole requests and responses, however they travel.

Values stay A-XDR encoded here, so that a proxy copies them instead of building them.
"""

from dataclasses import dataclass, field
from enum import Enum, IntEnum, auto
from typing import NamedTuple

from dcu.dlms.obis import Obis

INVOKE_ID = 0x0F
CONFIRMED = 0x40
HIGH_PRIORITY = 0x80

MAX_ITEMS = 1024
MAX_MESSAGE = 1024 * 1024
"""The most bytes that a request or response may have once its blocks are put together."""


class Service(Enum):
    GET = auto()
    SET = auto()
    ACTION = auto()


class Code(IntEnum):
    """Data-Access-Result. Action-Result has the same numbers, with 15 and 16 for a long action."""

    SUCCESS = 0
    HARDWARE_FAULT = 1
    TEMPORARY_FAILURE = 2
    READ_WRITE_DENIED = 3
    OBJECT_UNDEFINED = 4
    OBJECT_CLASS_INCONSISTENT = 9
    OBJECT_UNAVAILABLE = 11
    TYPE_UNMATCHED = 12
    SCOPE_OF_ACCESS_VIOLATED = 13
    DATA_BLOCK_UNAVAILABLE = 14
    LONG_GET_ABORTED = 15
    NO_LONG_GET_IN_PROGRESS = 16
    LONG_SET_ABORTED = 17
    NO_LONG_SET_IN_PROGRESS = 18
    DATA_BLOCK_NUMBER_INVALID = 19
    OTHER_REASON = 250


def code_name(code: int) -> str:
    """The standard's name for a result, such as object-undefined. Meters also send numbers of their own."""
    try:
        return Code(code).name.lower().replace("_", "-")
    except ValueError:
        return f"result {code}"


class Selection(NamedTuple):
    """Selective access: which kind, and its encoded parameters."""

    selector: int
    parameters: bytes


@dataclass(frozen=True, slots=True)
class Item:
    """One attribute or method, with the value to write or the argument to pass."""

    class_id: int
    obis: Obis
    index: int
    selection: Selection | None = None
    data: bytes | None = field(default=None, repr=False)  # may be a password or a key

    def __str__(self) -> str:
        return f"{self.class_id}/{self.obis}/{self.index}"


@dataclass(frozen=True, slots=True)
class Result:
    code: int = Code.SUCCESS
    data: bytes | None = None
    return_code: int | None = None
    """What a method sent instead of return data."""


@dataclass(frozen=True, slots=True)
class Request:
    service: Service
    invoke: int
    items: tuple[Item, ...]
    with_list: bool = False

    def answered(self, *results: Result) -> "Response":
        return Response(self.service, self.invoke, results, self.with_list)

    def failed(self, code: int) -> "Response":
        return self.answered(*[Result(code)] * len(self.items))


@dataclass(frozen=True, slots=True)
class Response:
    service: Service
    invoke: int
    results: tuple[Result, ...]
    with_list: bool = False


class Block(NamedTuple):
    last: bool
    number: int
    data: bytes

    def __repr__(self) -> str:
        return f"Block(last={self.last}, number={self.number}, {len(self.data)} bytes)"


@dataclass(frozen=True, slots=True)
class FirstRequestBlock:
    """Opens a Set or Action in blocks. The request's items have no data: it is in the blocks."""

    request: Request
    block: Block


@dataclass(frozen=True, slots=True)
class RequestBlock:
    service: Service
    invoke: int
    block: Block


@dataclass(frozen=True, slots=True)
class RequestBlockAck:
    service: Service
    invoke: int
    number: int


@dataclass(frozen=True, slots=True)
class LastSetBlockAck:
    response: Response
    number: int


@dataclass(frozen=True, slots=True)
class ResponseBlock:
    """Part of the response to a Get or Action. Only a Get can end with a code instead."""

    service: Service
    invoke: int
    block: Block
    code: int | None = None


@dataclass(frozen=True, slots=True)
class ResponseBlockAck:
    """Asks for the block after `number`."""

    service: Service
    invoke: int
    number: int


ServiceApdu = (
    Request
    | Response
    | FirstRequestBlock
    | RequestBlock
    | RequestBlockAck
    | LastSetBlockAck
    | ResponseBlock
    | ResponseBlockAck
)
