"""The concentrator's own keys, under which standard DLMS head-ends talk to it and it pushes to them."""

import asyncio
from collections.abc import Mapping

from dcu.dlms.ciphering import Ciphered, Protection, Under
from dcu.dlms.security import Context, Flaw, Insecure, Keys
from dcu.events.log import EventLog
from dcu.events.reasons import Incident, Reason
from dcu.security.counters import FrameCounter, NotReserved
from dcu.security.credentials import Role, Secret
from dcu.security.keyring import Keyring
from dcu.security.received import ReceivedCounter
from dcu.store.secrets import Place

ROLES = (Role.MANAGEMENT, Role.READING)
KINDS = (Secret.MASTER, Secret.ENCRYPTION, Secret.AUTHENTICATION, Secret.BROADCAST)

KeySet = Mapping[tuple[Role, Secret], bytes]

NEEDED = (Secret.ENCRYPTION, Secret.AUTHENTICATION)


def place(role: Role, kind: Secret) -> Place:
    return Place(b"", f"own {role} {kind}")


def describe(keys: KeySet) -> str:
    return ", ".join(f"{role} {kind.label}" for role, kind in keys)


class OwnKeys:
    """There are no default keys.

    Title and frame counters are those that we use towards meters. So no nonce repeats if a meter has the same key,
    nor after a restore, which moves both on.
    """

    def __init__(self, keyring: Keyring, events: EventLog) -> None:
        self._keyring = keyring
        self._events = events
        self._changing = asyncio.Lock()
        self._held = {(role, kind): keyring.vault.get(place(role, kind)) for role in ROLES for kind in KINDS}
        """Those in force. A new one is in the vault first, and comes here when it is on disk."""
        self._confirmed = b"", -1
        self.title = keyring.title

    def get(self, role: Role, kind: Secret) -> bytes:
        """Empty if there is none."""
        return self._held[role, kind]

    def keys(self, role: Role) -> Keys:
        return Keys(*(self.get(role, kind) for kind in (*NEEDED, Secret.BROADCAST)))

    def counter(self, role: Role) -> FrameCounter:
        return self._keyring.counters.of(self.get(role, Secret.ENCRYPTION))

    def received(self, role: Role, kind: Secret) -> ReceivedCounter:
        return self._keyring.counters.received(self.get(role, kind))

    def lacking(self, role: Role = Role.MANAGEMENT) -> str:
        """Why nothing can be ciphered for this client, or empty. Pushes go under management's keys."""
        missing = " and no ".join(kind.label for kind in NEEDED if not self.get(role, kind))
        return missing and f"the concentrator has no {missing} for {role}; run dcu keys import --own FILE"

    async def change(self, keys: KeySet, who: str, what: str, *, are_new: bool = False) -> bool:
        """All of them, in one transaction with their audit event, or else none. Raises ValueError.

        `what` holds no secret. Keys that `are_new` cannot have been used in a past that the database has forgotten.
        """
        return await asyncio.shield(self._change(keys, who, what, are_new))  # or disk and memory could differ

    async def _change(self, keys: KeySet, who: str, what: str, are_new: bool) -> bool:
        async with self._changing:
            after = self._held | dict(keys)
            if (readers := after[Role.READING, Secret.ENCRYPTION]) and any(
                after[Role.MANAGEMENT, kind] == readers for kind in (Secret.ENCRYPTION, Secret.BROADCAST)
            ):
                raise ValueError("the reader needs an encryption key of its own, or it could act as management")
            for slot, key in keys.items():
                self._keyring.vault.put(place(*slot), key)
                if are_new and key != self._held[slot] and slot[1] in (Secret.ENCRYPTION, Secret.BROADCAST):
                    self._keyring.counters.received(key).start_afresh()
            self._events.audit(who, what)
            if stored := await self._keyring.flush():
                self._held = after
                self._events.record(Reason.SECURITY, Incident.KEYS_ROTATED, what.encode(), source=what)
                await self._keyring.flush()
            else:
                for slot in keys:
                    self._keyring.vault.put(place(*slot), self._held[slot])
                self._events.audit(who, f"undone, since it could not be stored: {what}")
        return stored

    async def seal_push(self, apdu: bytes) -> bytes:
        """In general-glo-ciphering. Raises Exhausted, and NotReserved, also while keys are lacking."""
        counter = None
        while counter is not self.counter(Role.MANAGEMENT):  # the key may change while the disk is written
            if self.lacking():
                raise NotReserved
            counter = self.counter(Role.MANAGEMENT)
            await counter.prepare()
        return self._push_context().seal(apdu)

    def open_confirm(self, raw: bytes) -> bytes:
        """The APDU inside the head-end's answer to a push. Raises Insecure.

        Answers have a count of their own, since they race with the head-end's requests. It starts afresh with the
        daemon and with another head-end, so the caller must also check which push is meant.
        """
        context = self._push_context()
        opened = context.open(raw)
        if opened.under is not Under.GLOBAL or opened.counter is None:
            raise Insecure(Flaw.BAD_TAG)
        sender = context.keys.encryption + (Ciphered.decode(raw).title or b"")
        former, last = self._confirmed
        if sender == former and opened.counter <= last:
            raise Insecure(Flaw.REPLAY)
        self._confirmed = sender, opened.counter
        return opened.plain

    def _push_context(self) -> Context:
        take = self.counter(Role.MANAGEMENT).take
        return Context(self.keys(Role.MANAGEMENT), Protection.BOTH, self.title, take, general=True)
