"""The host's services together, as DCSAP and the commands see them."""

from collections.abc import Awaitable, Callable, Sequence
from typing import NamedTuple

from dcu.config.host import MOST_NTP_SERVERS
from dcu.host.identity import Identity
from dcu.host.inputs import Input
from dcu.host.override import Override
from dcu.host.ports import Port
from dcu.host.restart import Restarter
from dcu.host.services import NAMES, Services
from dcu.host.timekeeper import Timekeeper


class TextList(NamedTuple):
    read: Callable[[], Awaitable[list[str]]]
    """Raises Refused."""
    write: Callable[[Sequence[str], str], Awaitable[None]]
    """Gets who asks, too. Raises ValueError and Refused."""
    most: int


class Host(NamedTuple):
    identity: Identity
    time: Timekeeper
    ports: dict[str, Port]
    services: Services
    restarter: Restarter
    inputs: dict[str, Input]
    packet_log: Override[bool]

    def lists(self) -> dict[str, TextList]:
        async def servers() -> list[str]:
            return self.time.servers

        return {
            "ntp": TextList(servers, self.time.set_servers, MOST_NTP_SERVERS),
            "services": TextList(self.services.entries, self.services.change, len(NAMES)),
            **{name: TextList(port.entries, port.change, 2) for name, port in self.ports.items()},
        }
