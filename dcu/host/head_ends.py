"""The addresses from which a head-end may connect to one port."""

import ipaddress
from collections.abc import Callable, Sequence

from dcu.config import values
from dcu.config.dlms import DlmsPort
from dcu.config.settings import DcsapSettings, TlsSettings
from dcu.config.values import Network
from dcu.events.log import EventLog
from dcu.host.override import Override
from dcu.store.database import Database

MOST = 32


class HeadEnds:
    def __init__(
        self, name: str, port: DcsapSettings | TlsSettings | DlmsPort, database: Database, events: EventLog
    ) -> None:
        self.name = name
        """That of the setting in the file."""
        self.listen = port.listen
        self.on_change: Callable[[], None] = lambda: None
        self._allow = Override(database, events, name, _spelled(port.allow), lambda all_: " ".join(all_) or "nobody")
        self._networks = list(map(values.network, self.entries))

    @property
    def entries(self) -> list[str]:
        return self._allow.value

    @property
    def differs_from_file(self) -> bool:
        return self._allow.differs_from_file

    @property
    def serves_others(self) -> bool:
        return not self.listen.is_loopback and any(not network.is_loopback for network in self._networks)

    def admits(self, address: str) -> bool:
        return any(ipaddress.ip_address(address) in network for network in self._networks)

    async def change(self, texts: Sequence[str], who: str) -> None:
        """Sessions from other addresses end. Raises ValueError and Refused."""
        if len(texts) > MOST:
            raise ValueError(f"give at most {MOST} addresses or networks")
        await self._allow.change(_spelled(list(map(_network, texts))), who)
        self._networks = list(map(values.network, self.entries))
        self.on_change()


def _network(text: str) -> Network:
    """An address with its LAN's netmask is an easy slip, and would let in all of that LAN."""
    network = values.network(text.strip()[:100])
    if "%" in text:
        raise ValueError("write an IPv6 address without % and its interface")
    if (address := ipaddress.ip_interface(text.strip()).ip) != network.network_address:
        raise ValueError(f"write {address} for that machine alone, or {network} for its whole network")
    return network


def _spelled(networks: Sequence[Network]) -> list[str]:
    return list(dict.fromkeys(str(each.network_address if each.num_addresses == 1 else each) for each in networks))
