"""One association's hold on the concentrator's keys and on the counters that go with them."""

from dataclasses import replace

from dcu.dlms.ciphering import LAST_COUNTER, Protection, Under
from dcu.dlms.gatekeeper import SecuritySetup
from dcu.dlms.security import Keys
from dcu.security.counters import Exhausted, FrameCounter
from dcu.security.credentials import Role, Secret
from dcu.security.own_keys import OwnKeys

_FOR_A_REPLY = 2  # that of HLS has a proof inside


class Credentials(SecuritySetup):
    """It keeps its keys until `renew`, so that a reply goes under the keys, and the counter, of its request."""

    def __init__(self, own: OwnKeys, role: Role) -> None:
        super().__init__(own.title, Keys(), Protection.BOTH)
        self._own = own
        self._role = role
        self._dedicated: FrameCounter | None = None
        """The counter that began under the dedicated key. That of a new global key would repeat its nonces."""
        self.renew()

    @property
    def are_stale(self) -> bool:
        return self.keys != self._current()

    def renew(self) -> None:
        self.keys = self._current()
        self.ours = self._own.counter(self._role)
        self.theirs = self._own.received(self._role, Secret.ENCRYPTION)

    async def prepare(self) -> None:
        """For one reply, if the caller does not wait before it is made. Raises NotReserved and Exhausted."""
        for counter in (self._dedicated or self.ours, self.ours):
            await counter.prepare()
            if counter.last + _FOR_A_REPLY > LAST_COUNTER:
                raise Exhausted

    def next_counter(self) -> int:
        return self.ours.take()

    def next_dedicated_counter(self) -> int:
        self._dedicated = self._dedicated or self.ours
        return self._dedicated.take()

    def last_received(self, under: Under) -> int:
        return self.theirs.last

    def note_received(self, under: Under, counter: int) -> None:
        self.theirs.accept(counter)

    def _current(self) -> Keys:
        """The broadcast key is known to many, so it counts in no association."""
        return replace(self._own.keys(self._role), broadcast=b"")
