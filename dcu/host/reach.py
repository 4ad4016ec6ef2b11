"""What the host's services need to know of the servers through which people reach the concentrator."""

from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple, Protocol

from dcu.host.head_ends import HeadEnds


class Contact(NamedTuple):
    """Somebody who has sent a request, and is known to have received what we sent at `time`."""

    peer: str
    own_address: str
    time: float
    """By the event loop's clock."""


class Doors(Protocol):
    def contacts(self) -> Iterable[Contact]: ...

    def admit_only(self, head_ends: Mapping[str, HeadEnds]) -> None:
        """For each DCSAP port, before it is opened."""

    async def deliver_replies(self) -> None:
        """Waits, but not for ever, until the replies to the requests under way have arrived."""

    async def open(self, services: Collection[str]) -> None:
        """Those of these ports that are closed. Raises Refused."""

    async def close_all_but(self, services: Collection[str]) -> None:
        """With their sessions."""
