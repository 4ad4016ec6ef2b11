"""How a network port gets its address: `dhcp`, or `static ADDRESS NETMASK GATEWAY`."""

from ipaddress import IPv4Address, IPv4Interface, IPv4Network
from typing import NamedTuple

DHCP = "dhcp"

_NONE = IPv4Address(0)
_NOT_FOR_HOSTS = [IPv4Network(text) for text in ("0.0.0.0/8", "127.0.0.0/8", "224.0.0.0/3")]


class Address(NamedTuple):
    interface: IPv4Interface
    gateway: IPv4Address | None

    @classmethod
    def parse(cls, text: str) -> "Address":
        """A gateway of 0.0.0.0 is none. Raises ValueError."""
        try:
            own, mask, gateway = map(IPv4Address, text.split())
        except ValueError:
            raise ValueError("give the address, the netmask and the gateway, each like 192.0.2.7") from None
        interface = IPv4Interface((own, int(mask).bit_count()))
        network = interface.network
        if interface.netmask != mask or not 0 < network.prefixlen < 32:
            raise ValueError(f"{mask} is not a netmask, such as 255.255.255.0")
        ends = (network.network_address, network.broadcast_address) if network.prefixlen < 31 else ()
        for address in (own,) if gateway == _NONE else (own, gateway):
            if address not in network or address in ends or any(address in barred for barred in _NOT_FOR_HOSTS):
                raise ValueError(f"{address} is not the address of a host in {network}")
        if gateway == own:
            raise ValueError("the gateway has the port's own address; write 0.0.0.0 for none")
        return cls(interface, None if gateway == _NONE else gateway)

    def __str__(self) -> str:
        return f"{self.interface.ip} {self.interface.netmask} {self.gateway or _NONE}"


def parse(text: str) -> Address | None:
    """None is DHCP. Raises ValueError."""
    match text.lower().split():
        case ["dhcp"]:
            return None
        case ["static", *rest]:
            return Address.parse(" ".join(rest))
    raise ValueError("write dhcp, or static ADDRESS NETMASK GATEWAY")


def spelled(address: Address | None) -> str:
    return f"static {address}" if address else DHCP
