"""The keys and frame counters of one secured association, as its handshakes and messages use them."""

import secrets
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

from dcu.dlms.acse import Mechanism
from dcu.dlms.ciphering import KEY_SIZE, LAST_COUNTER, Under
from dcu.dlms.security import Context, Flaw, Insecure, Keys, Opened
from dcu.events.reasons import Incident
from dcu.meters.family import ClientRule
from dcu.security.counters import KEPT_FOR_ROTATION, WARNING_LEVEL, Exhausted, FrameCounter, NotReserved
from dcu.security.credentials import ROTATABLE, Secret, Suite
from dcu.security.keyring import Entry, Keyring, Rotation
from plc.modem import NotSent


@dataclass(slots=True)
class Cipher:
    """For one association with the meter, under one set of keys."""

    guard: "Guard"
    context: Context
    counter: FrameCounter
    received: dict[Under, int] = field(default_factory=dict)
    is_established: bool = False

    async def make(self, build: Callable[[], bytes]) -> bytes:
        """Runs `build`, which may take a few frame counters. Raises NotSent."""
        try:
            await self.counter.prepare()
            built = build()
        except (NotReserved, Exhausted):
            raise NotSent("no frame counter can be had") from None
        self.guard.mind(self.counter)
        return built

    def check(self, opened: Opened) -> None:
        """Raises Insecure for a reply that is not newer than the last, or that any other meter could have made."""
        if opened.under is Under.BROADCAST:
            raise Insecure(Flaw.UNPROTECTED)
        if opened.counter is not None and opened.counter <= self.received.get(opened.under, -1):
            raise Insecure(Flaw.REPLAY)

    def note(self, opened: Opened) -> None:
        if opened.counter is not None:
            self.received[opened.under] = opened.counter
            if self.is_established and opened.under is Under.GLOBAL and self.guard.is_current(self.context.keys):
                self.guard.entry.record.received = max(self.guard.entry.record.received, opened.counter)


class Guard:
    def __init__(
        self,
        keyring: Keyring,
        entry: Entry,
        suite: Suite,
        rule: ClientRule,
        fallback: Mapping[Secret, bytes],
        report: Callable[[Incident, str], None],
    ) -> None:
        self._keyring = keyring
        self.entry = entry
        self.suite = suite
        self.rule = rule
        self._fallback = fallback
        self._report = report
        self.in_step = entry.record.proven and entry.record.rotation != Rotation.WAITING
        """There is no reason to ask the public client about keys or counter first."""
        self.strikes = 0
        """Handshakes in a row that failed without a clear refusal, although the meter was there."""
        self.failed_inquiries = 0
        self._has_answered = False
        self._was_tried_earlier = entry.record.tried
        """An association that the meter holds is then likely to be a former daemon's, under these keys."""
        self.expects_new_keys = self.has_confirmed_new_keys = False

    def secret(self, kind: Secret) -> bytes:
        return self.entry.get(kind) or self._fallback.get(kind, b"")

    @property
    def keys(self) -> Keys:
        return Keys(*map(self.secret, ROTATABLE))

    def is_current(self, keys: Keys) -> bool:
        return keys.encryption == self.secret(Secret.ENCRYPTION)

    @property
    def candidates(self) -> list[Keys]:
        """The keys that the meter may have, the likelier first."""
        following = self.entry.next_keys
        if not following.keys() & self.suite.needs:
            return [self.keys]
        new = replace(self.keys, **{str(kind): key for kind, key in following.items()})
        return [new, self.keys] if self.expects_new_keys else [self.keys, new]

    @property
    def has_worked(self) -> bool:
        return self.entry.record.proven or self._has_answered

    @property
    def is_sure_of_keys(self) -> bool:
        is_settled = self.entry.record.rotation != Rotation.WAITING or self.has_confirmed_new_keys
        return (self.has_worked or self._was_tried_earlier) and is_settled

    @property
    def is_worn_out(self) -> bool:
        """What is left of the counter is kept for replacing the key."""
        left = LAST_COUNTER - self._keyring.counters.of(self.keys.encryption).last
        return left <= (0 if self.entry.record.rotation == Rotation.WAITING else KEPT_FOR_ROTATION)

    def cipher(self, keys: Keys, reported: int | None = None) -> Cipher:
        """`reported` is the meter's word on our last counter. Anyone can forge that, so it only ever raises ours."""
        counter, suite, record = self._keyring.counters.of(keys.encryption), self.suite, self.entry.record
        if reported is not None:
            self._consider(reported, keys, counter)
        dedicated = secrets.token_bytes(KEY_SIZE) if suite.dedicated_key and suite.protection else b""
        title, peer = self._keyring.title, bytes.fromhex(record.title)
        context = Context(keys, suite.protection, title, counter.take, peer, suite.general_ciphering, dedicated)
        # HLS shows by its challenge that a handshake is new. Without it, only the counter can.
        is_bound = self.is_current(keys) and suite.mechanism is not Mechanism.HLS_GMAC
        return Cipher(self, context, counter, {Under.GLOBAL: record.received} if is_bound else {})

    def mind(self, counter: FrameCounter) -> None:
        if counter.last >= WARNING_LEVEL and not counter.warned:
            counter.warned = True
            left = LAST_COUNTER - counter.last
            self._report(Incident.COUNTER_ENDING, f"its key has {left} frame counters left; rotate the key")

    async def begin(self) -> None:
        """Before a handshake, so that after a crash in it we may release what it has opened."""
        if not self.entry.record.tried:
            self.entry.record.tried = True
            self.entry.save()
            await self._keyring.flush()

    def answered(self, cipher: Cipher) -> None:
        """The meter has deciphered a request to open, so any silence from here on is the line's fault."""
        self.strikes = 0
        if len(self.candidates) == 1 and cipher.context.keys == self.keys:
            self._has_answered = self.in_step = True

    async def established(self, cipher: Cipher, first_counter: int, received: int) -> None:
        """The handshake has shown that the meter has these keys."""
        entry, context = self.entry, cipher.context
        before = replace(entry.record, accepted=0, received=0)
        if context.keys != self.keys and context.keys in self.candidates:
            self.adopt_new_keys()
        elif context.keys != self.keys:
            return  # they were written anew meanwhile
        record = entry.record
        if received <= record.received:
            self._report(Incident.COUNTER_FELL, f"its own frame counter fell from {record.received} to {received}")
            record.pushed = min(record.pushed, received)
        cipher.received[Under.GLOBAL] = record.received = received
        cipher.is_established = True
        record.proven, record.title, record.accepted = True, context.peer_title.hex(), first_counter
        self.in_step, self.strikes, self.expects_new_keys, self.has_confirmed_new_keys = True, 0, False, False
        if self.suite.mechanism is not Mechanism.HLS_GMAC or replace(record, accepted=0, received=0) != before:
            entry.save()
        if not before.proven:
            await self._keyring.flush()

    def adopt_new_keys(self) -> None:
        kinds = ", ".join(self.entry.next_keys)
        self.entry.end_rotation()
        self.expects_new_keys = self.has_confirmed_new_keys = False
        self._report(Incident.KEYS_ROTATED, f"it has taken its new keys: {kinds}")

    def _consider(self, reported: int, keys: Keys, counter: FrameCounter) -> None:
        accepted = self.entry.record.accepted
        if reported < accepted and self.is_current(keys) and not self.entry.next_keys:
            self._report(Incident.COUNTER_FELL, f"it reports frame counter {reported}, but has had {accepted}")
        if reported > counter.last and reported >= WARNING_LEVEL:  # forged or from erased flash, it would end the key
            self._report(Incident.COUNTER_ENDING, f"it reports frame counter {reported}, which is not taken over")
        else:
            counter.advance_to(reported)
