"""Opening a secured association without trying a key or a counter that the meter would hold against us."""

import contextlib
from collections.abc import Awaitable, Callable
from typing import NamedTuple

from dcu.config.values import DAY
from dcu.dlms.ciphering import LAST_COUNTER, check_value
from dcu.dlms.cosem import DEVICE_NAME, ClassId
from dcu.dlms.data import Data, TypeMismatch
from dcu.dlms.greeting import Cause, Rejected
from dcu.dlms.initiate import Terms
from dcu.dlms.security import Keys
from dcu.dlms.services import Item
from dcu.meters.associations.channel import Silence
from dcu.meters.associations.guard import Cipher, Guard

_STRIKES, _STRIKES_IF_PROVEN = 3, 5
_PAUSES = (900.0, 3600.0, 4 * 3600.0, DAY)
_INQUIRIES_BEFORE_SKIPPING = 2


class Busy(Silence):
    """The meter seems to hold another association, so it has not looked at our keys."""


class _Findings(NamedTuple):
    candidates: list[Keys]
    counter: int | None = None
    answered: bool = False


class Handshake:
    def __init__(
        self,
        guard: Guard,
        greet: Callable[[Cipher], Awaitable[Terms]],
        ask_publicly: Callable[[Item], Awaitable[Data | None]],
        *,
        may_lack_public_client: bool,
    ) -> None:
        self._guard = guard
        self._greet = greet
        self._ask = ask_publicly
        self._may_lack_public_client = may_lack_public_client

    async def run(self) -> Terms:
        """Raises Rejected, Silence and NotSent."""
        guard = self._guard
        if not guard.in_step:
            return await self._try_each(await self._inquire())
        cipher = guard.cipher(guard.keys)
        first, guard.in_step = cipher.counter.last + 1, False
        try:
            return await self._greet_with(cipher)
        except Rejected as rejected:
            if not rejected.cause:
                raise
            findings = await self._inquire()
            if findings.counter is None or findings.counter < first:  # so it was not a stale counter
                findings = findings._replace(candidates=[keys for keys in findings.candidates if keys != guard.keys])
            if not findings.candidates:
                raise
        except Silence:
            raise
        except BaseException:
            guard.in_step = True  # nothing was learnt against it
            raise
        return await self._try_each(findings)

    async def _inquire(self) -> _Findings:
        """Asks the public client for our last frame counter, and which key the meter has."""
        guard, rule = self._guard, self._guard.rule
        if self._may_lack_public_client and guard.failed_inquiries >= _INQUIRIES_BEFORE_SKIPPING:
            guard.failed_inquiries = 0
            return _Findings(guard.candidates)
        guard.failed_inquiries += 1
        try:
            counter = await self._ask(Item(ClassId.DATA, rule.counter, 2) if rule.counter else DEVICE_NAME)
            shown = rule.key_check and await self._ask(Item(ClassId.DATA, rule.key_check, 2))
        except Rejected as rejected:
            if not rejected.permanent:
                raise
            return _Findings(guard.candidates)
        guard.failed_inquiries = 0
        candidates, reported = guard.candidates, None
        with contextlib.suppress(TypeMismatch):
            reported = counter.as_int(0, LAST_COUNTER) if counter and rule.counter else None
        with contextlib.suppress(TypeMismatch):
            if shown and len(shown.as_bytes()) == 3:
                candidates = [keys for keys in candidates if check_value(keys.encryption) == shown.as_bytes()]
        if not candidates:
            raise Rejected("its key check value shows that it has another key than ours", Cause.DECIPHERING)
        if reported is not None and reported < guard.entry.record.accepted and not guard.strikes:
            candidates.sort(key=guard.is_current)  # a new key resets the counter
        return _Findings(candidates, reported, answered=True)

    async def _try_each(self, findings: _Findings) -> Terms:
        guard = self._guard
        try:
            for keys in findings.candidates[:-1]:
                try:
                    return await self._greet_with(guard.cipher(keys, findings.counter))
                except Rejected as rejected:
                    if not rejected.cause:
                        raise
            return await self._greet_with(guard.cipher(findings.candidates[-1], findings.counter))
        except (Silence, Rejected) as error:
            is_explained = error.permanent if isinstance(error, Rejected) else isinstance(error, Busy)
            if findings.answered and not guard.in_step and not is_explained:
                self._strike()
            raise

    async def _greet_with(self, cipher: Cipher) -> Terms:
        """A refusal may name the counter that the meter wants."""
        try:
            return await self._greet(cipher)
        except Rejected as rejected:
            if rejected.counter is None or rejected.counter <= cipher.counter.last:
                raise
            wanted = rejected.counter
        return await self._greet(self._guard.cipher(cipher.context.keys, wanted))

    def _strike(self) -> None:
        """Many meters ignore what they cannot decipher, and count it. That looks like loss, so the hold ends."""
        guard = self._guard
        guard.strikes += 1
        guard.expects_new_keys = len(guard.candidates) > 1 and not guard.expects_new_keys
        excess = guard.strikes - (_STRIKES_IF_PROVEN if guard.has_worked else _STRIKES)
        if excess >= 0:
            reason = "it answers the public client but not this one, so the keys may be wrong"
            raise Rejected(reason, pause=_PAUSES[min(excess, len(_PAUSES) - 1)])
