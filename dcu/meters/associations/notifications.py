"""What one meter sends unasked: its notifications are kept and confirmed, and insecure messages are counted."""

import asyncio
import contextlib
import hashlib
import math
from dataclasses import replace
from functools import partial
from typing import TypeVar

from dcu.clock import Clock
from dcu.dlms import apdu, axdr, ciphering
from dcu.dlms.ciphering import Ciphered, Protection, Under
from dcu.dlms.cursor import DecodeError
from dcu.dlms.data import NULL, octets
from dcu.dlms.general_blocks import BlockExchange, GeneralBlock
from dcu.dlms.notifications import DataNotification, DataNotificationConfirm, EventNotification
from dcu.dlms.security import Flaw, Insecure, Opened
from dcu.dlms.service_codec import RESPONSE_TAGS
from dcu.dlms.timestamp import DateTime
from dcu.events.log import EventLog, Fate
from dcu.events.reasons import Reason
from dcu.meters.associations.association import Association
from dcu.meters.associations.channel import PUSH_TAGS
from dcu.meters.associations.guard import Cipher
from dcu.meters.meter import Meter
from dcu.security.credentials import Role
from dcu.tasks import Tasks
from plc.modem import NotSent

MAX_NOTIFICATION = 8192

_BLOCKS_TIMEOUT = 120.0
_WINDOW = 4
_REMEMBERED = 16
_LONGEST_REPEAT = 1800.0
_MOST_ANSWERS = 8
_NOTIFICATIONS = (DataNotification.TAG, EventNotification.TAG)

T = TypeVar("T")


def _latest(entries: dict[bytes, T], count: int) -> dict[bytes, T]:
    return dict(list(entries.items())[-count:])


class Listener:
    def __init__(self, meter: Meter, events: EventLog, clock: Clock, tasks: Tasks) -> None:
        self._meter = meter
        self._access = meter.access
        self._events = events
        self._clock = clock
        self._tasks = tasks
        self._answers = 0
        self._blocks: tuple[BlockExchange, float] | None = None
        self._taken: dict[bytes, float] = {}
        """When each of the latest confirmed notifications went on the list, by its digest."""
        self._counters: dict[bytes, list[int]] = {}
        """For each key: the latest frame counters, above the first of which all others are new."""

    def receive(self, association: Association, address: int, raw: bytes) -> None:
        role = self._access.role_at(address)
        # The pre-established client, and any that we do not know, are under the management's keys.
        role = role if role and role is not Role.BROADCAST and self._access.suite(role).needs else Role.MANAGEMENT
        try:
            if raw[0] == GeneralBlock.TAG:
                self._take_block(association, address, raw)
            elif raw[0] in ciphering.TAGS:
                self._take_ciphered(association, address, role, raw)
            elif raw[0] in _NOTIFICATIONS:
                self._take_notification(association, address, Opened(raw), None)
            elif raw[0] in RESPONSE_TAGS.values() and (cipher := association.cipher_of(address)):
                cipher.context.open(raw)
        except Insecure as error:
            self._access.note_flaw(role, error.flaw)
        except DecodeError:
            self._meter.history.errors += 1

    def _take_block(self, association: Association, address: int, raw: bytes) -> None:
        block, now = apdu.decode(raw), asyncio.get_running_loop().time()
        assert isinstance(block, GeneralBlock)
        # The blocks of a late reply must not be acknowledged: that would call up more of them.
        may_be_reply = block.data[:1] not in PUSH_TAGS and self._meter.history.in_doubt(now)
        if block.number == 1 and block.data and not may_be_reply:
            link = association.channel.link
            self._blocks = BlockExchange(link.max_pdu, _WINDOW, nothing_to_send=True, limit=MAX_NOTIFICATION), now
        elif self._blocks is None or now - self._blocks[1] > _BLOCKS_TIMEOUT:
            return
        exchange, self._blocks = self._blocks[0], None
        is_new = exchange.receive(block)
        if exchange.message is None:
            self._blocks = exchange, now
            if is_new and block.window and not block.streaming:  # without a window no acknowledgement is wanted
                self._answer(association, address, exchange.burst()[0].encode())
        elif exchange.message[:1] not in (b"", raw[:1]):
            self.receive(association, address, exchange.message)

    def _take_ciphered(self, association: Association, address: int, role: Role, raw: bytes) -> None:
        guard, session = self._access.guard(role), association.cipher_of(address)
        ciphers = [*filter(None, [session]), *(guard.cipher(keys) for keys in guard.candidates if keys.encryption)]
        for cipher in ciphers:
            try:
                opened = replace(cipher.context, protection=Protection.NONE).open(raw)
                apdu.decode(opened.plain)  # without a tag, only this shows that the key was right
            except (Insecure, DecodeError):
                continue
            if opened.plain[0] in _NOTIFICATIONS:
                self._take_notification(association, address, opened, cipher)
            elif guard.suite.protection not in opened.protection:
                raise Insecure(Flaw.UNPROTECTED)
            else:
                cipher.check(opened)  # or else it is merely late
            return
        in_doubt = self._meter.history.in_doubt(asyncio.get_running_loop().time())
        with contextlib.suppress(DecodeError):
            if in_doubt and Ciphered.decode(raw).under is Under.DEDICATED:
                return  # a late reply, from an association whose key is gone
        raise Insecure(Flaw.BAD_TAG)

    def _take_notification(self, association: Association, address: int, opened: Opened, cipher: Cipher | None) -> None:
        if self._access.push_protection(address) not in opened.protection:
            raise Insecure(Flaw.UNPROTECTED)
        message = apdu.decode(opened.plain)
        wants_confirm = isinstance(message, DataNotification) and message.is_confirmed
        digest, now = hashlib.sha256(opened.plain).digest()[:16], asyncio.get_running_loop().time()
        is_repeat = now - self._taken.get(digest, -math.inf) < _LONGEST_REPEAT  # our confirm was lost
        if cipher and not self._count(opened, cipher) and not is_repeat:
            raise Insecure(Flaw.REPLAY)
        if not is_repeat:
            if not self._record(message, opened) or not wants_confirm:
                return
            self._taken = _latest(self._taken, _REMEMBERED) | {digest: now}
        if isinstance(message, DataNotification) and self._meter.family.notifications.confirm:
            rules = self._meter.family.time
            confirm = DataNotificationConfirm(
                message.invoke, DateTime.at(self._clock.now(), rules.zone, rules.sign).encode()
            )
            if cipher:
                cipher = replace(cipher, context=replace(cipher.context, protection=opened.protection))
            self._answer(association, address, confirm.encode(), cipher, after_storing=True)

    def _count(self, opened: Opened, cipher: Cipher) -> bool:
        """Whether it is new. Notifications may overtake each other and replies, so they have a memory of their own."""
        assert opened.counter is not None
        entry, key = cipher.guard.entry, cipher.context.key(opened.under)
        is_durable = opened.under is not Under.DEDICATED and cipher.guard.is_current(cipher.context.keys)
        field = "pushed" if opened.under is Under.GLOBAL else "pushed_under_broadcast_key"
        floor = getattr(entry.record, field) if is_durable else -1
        seen = self._counters.pop(key, [floor])
        if is_durable and seen[-1] != floor:
            seen = [floor]  # the meter's counter has started again
        self._counters = _latest(self._counters, 2) | {key: seen}
        if opened.counter <= seen[0] or opened.counter in seen:
            return False
        seen[:] = sorted([*seen, opened.counter])[-_REMEMBERED:]
        if is_durable:
            setattr(entry.record, field, seen[-1])
            entry.save()
        return True

    def _record(self, message: apdu.Apdu, opened: Opened) -> bool:
        """Whether the meter can be told that we have it."""
        kind = "data notification" if isinstance(message, DataNotification) else "event notification"
        fits = len(opened.plain) <= MAX_NOTIFICATION
        fate = self._events.record(
            Reason.METER_ALARM,
            int(opened.protection),
            f"{self._meter}: {kind}{'' if fits else ', too long to keep'}".encode(),
            device_id=self._meter.record.device_id,
            data=axdr.encode(octets(opened.plain) if fits else NULL),
        )
        return fits and fate is not Fate.TOO_MANY

    def _answer(
        self,
        association: Association,
        address: int,
        raw: bytes,
        cipher: Cipher | None = None,
        *,
        after_storing: bool = False,
    ) -> None:
        async def outgoing() -> bytes:
            return await cipher.make(partial(cipher.context.seal, raw, Under.GLOBAL)) if cipher else raw

        async def send() -> None:
            try:
                with contextlib.suppress(NotSent):
                    if not after_storing or await self._events.flush():
                        await association.channel.tell(address, outgoing)
            finally:
                self._answers -= 1

        if self._answers < _MOST_ANSWERS:
            self._answers += 1
            self._tasks.spawn(send())
