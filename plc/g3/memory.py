"""What must outlast a restart. The modem keeps none of it, and meters stay joined meanwhile."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import StrEnum, auto
from typing import NamedTuple, Protocol

from plc.g3.options import Band


class Standing(StrEnum):
    APPLYING = auto()
    """It may have been given its address, and has not been heard since."""
    PRESENT = auto()
    ABSENT = auto()
    """It has joined, and stopped answering."""
    EXPELLED = auto()
    """It is to be out of the network, and may not know yet."""
    OUTSIDE = auto()


@dataclass(frozen=True, slots=True)
class NetworkRecord:
    pan_id: int
    band: Band
    key: bytes = field(repr=False)
    slot: int = 0
    generation: int = 0
    """How many rotations have been completed."""
    next_key: bytes | None = field(default=None, repr=False)
    """Set while a rotation is under way."""


class MemberRecord(NamedTuple):
    eui: bytes
    address: int
    """Never changes, and never passes to another EUI."""
    standing: Standing
    joins: int
    generation: int
    """Of the newest group key that it was given: the progress of a rotation."""


class NetworkState(NamedTuple):
    network: NetworkRecord | None = None
    members: Sequence[MemberRecord] = ()


class NetworkMemory(Protocol):
    """A save replaces the whole record, and says whether it is on disk."""

    def load(self) -> NetworkState: ...

    async def save_network(self, network: NetworkRecord) -> bool: ...

    async def save_member(self, member: MemberRecord) -> bool: ...
