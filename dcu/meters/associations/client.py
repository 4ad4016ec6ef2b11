"""How to open one association."""

from dataclasses import dataclass, field

from dcu.dlms.acse import Mechanism
from dcu.dlms.greeting import Greeting
from dcu.dlms.initiate import USUAL_CONFORMANCE, Conformance, Terms
from dcu.meters.associations.guard import Cipher, Guard
from dcu.meters.families import PUBLIC_ADDRESS

_NOTHING = Conformance(0)


@dataclass(frozen=True, slots=True)
class Client:
    """An association that is open serves every client that is equal to the one that opened it."""

    address: int
    password: bytes | None = field(default=None, repr=False)
    conformance: Conformance = USUAL_CONFORMANCE
    assumed: Conformance = _NOTHING
    """Services that are used even if the meter does not grant them."""
    idle_timeout: float = field(default=60, compare=False)
    releases: bool = field(default=True, compare=False)
    guard: Guard | None = None
    """For HLS or ciphering."""

    def greeting(self, max_pdu: int, cipher: Cipher | None = None) -> Greeting:
        if cipher is None:
            mechanism = Mechanism.NONE if self.password is None else Mechanism.LLS
            return Greeting(Terms(self.conformance, max_pdu), mechanism, self.password or b"")
        offer = self.conformance | (Conformance.GENERAL_PROTECTION if cipher.context.general else _NOTHING)
        return Greeting(Terms(offer, max_pdu), cipher.guard.suite.mechanism, self.password or b"", cipher.context)


PUBLIC_CLIENT = Client(PUBLIC_ADDRESS)
"""The one client that the standard fixes, and so the one for a meter whose family is not known yet."""
