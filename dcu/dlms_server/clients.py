"""The four clients, and what each is offered."""

from enum import IntEnum

from dcu.dlms.initiate import Conformance, Terms
from dcu.objects.numbers import Group, Origin
from dcu.objects.session import Peer
from dcu.security.credentials import Role

MAX_PDU = 16384


class Client(IntEnum):
    MANAGEMENT = 1
    READER = 2
    PUBLIC = 16
    PRE_ESTABLISHED = 102

    @property
    def label(self) -> str:
        return self.name.lower().replace("_", "-")

    @property
    def role(self) -> Role:
        """Whose keys it uses."""
        return {Client.READER: Role.READING, Client.PUBLIC: Role.PUBLIC}.get(self, Role.MANAGEMENT)

    @property
    def offer(self) -> Terms:
        return Terms(_SERVICES[self], MAX_PDU)

    def at(self, address: str, *, local: bool) -> Peer:
        """As events name it."""
        group = Group.PLAIN if self.role is Role.MANAGEMENT else Group.READ_ONLY
        name = f"local {self.label}" if local else self.label
        return Peer(address, Origin.LOCAL if local else Origin.REMOTE_PLAIN, name.encode(), group, "DLMS")


_READING = Conformance.GET | Conformance.BLOCK_GET
_WRITING = Conformance.SET | Conformance.BLOCK_SET | Conformance.ACTION | Conformance.GENERAL_PROTECTION
_SERVICES = {
    Client.PUBLIC: _READING,
    Client.READER: _READING | Conformance.SELECTIVE_ACCESS,
    Client.MANAGEMENT: _READING
    | _WRITING
    | Conformance.SELECTIVE_ACCESS
    | Conformance.MULTIPLE_REFERENCES
    | Conformance.BLOCK_ACTION,
    Client.PRE_ESTABLISHED: _WRITING,
}
