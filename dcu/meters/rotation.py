"""Giving meters new keys. Both sets are on disk before the meter hears of it, and stay until one is proven."""

import asyncio
import contextlib
from collections.abc import Mapping, Sequence

from dcu.dlms import axdr
from dcu.dlms.ciphering import KeyId, check_value, wrap_key
from dcu.dlms.cosem import ClassId
from dcu.dlms.data import array, enum, octets, structure
from dcu.dlms.errors import Refusal
from dcu.dlms.services import Code, Item, Request, Response, Service, code_name
from dcu.events.reasons import Incident
from dcu.meters.associations.association import LAPSE_MARGIN, NAME_REQUEST
from dcu.meters.associations.exchange import OutcomeUnknown
from dcu.meters.associations.guard import Guard
from dcu.meters.gate import Priority
from dcu.meters.job import Unanswered
from dcu.meters.meter import UNREACHED, Meter
from dcu.meters.registry import Registry
from dcu.security.credentials import Role, Secret
from dcu.security.keyring import Change, Keyring, Rotation, describe
from dcu.tasks import Tasks

_KEY_TRANSFER = 2
_AT_ONCE = 4
_MOST_TRIES = 8
_FIRST_PAUSE, _LONGEST_PAUSE = 5.0, 900.0
_PRIORITY = Priority.COLLECTION_VERY_HIGH


class CannotRotate(Exception):
    pass


class Rotator:
    def __init__(self, registry: Registry, keyring: Keyring) -> None:
        self._registry = registry
        self._keyring = keyring
        self._tasks = Tasks()
        self._running: dict[tuple[Meter, Role], asyncio.Event] = {}
        self._is_on = False
        self._places = asyncio.Semaphore(_AT_ONCE)

    async def run(self) -> None:
        self._is_on = True
        try:
            for meter in self._registry.listed():
                self.consider(meter)
            await asyncio.Future()
        finally:
            self._is_on = False
            await self._tasks.close()

    async def start(self, orders: Sequence[tuple[Meter, Role, Mapping[Secret, bytes]]], who: str) -> bool:
        """All of them or none; whether they are on disk. Raises CannotRotate."""
        for meter, role, _ in orders:
            obstacle, entry = self._obstacle(meter, role), self._keyring.find(meter.record.name, role)
            if entry and entry.record.rotation == Rotation.WAITING:
                obstacle = "a rotation is under way; wait for it, or import the keys that the meter has"
            if obstacle:
                raise CannotRotate(f"{describe(meter.record.name, role)}: {obstacle}")
        # A key that the meter has already would pass for proof that it has taken the others.
        orders = [
            (meter, role, new)
            for meter, role, keys in orders
            if (new := {kind: key for kind, key in keys.items() if key != meter.access.secret(role, kind)})
        ]
        if not orders:
            return True
        whose = describe(orders[0][0].record.name, orders[0][1]) if len(orders) == 1 else f"{len(orders)} associations"
        kinds = ", ".join(sorted({kind for _, _, keys in orders for kind in keys}))
        changes = [Change(meter.record.name, role, rotate_to=keys) for meter, role, keys in orders]
        device_id = orders[0][0].record.device_id if len(orders) == 1 else 0
        stored = await self._keyring.change(changes, who, f"{whose}: new keys ordered: {kinds}", device_id)
        for meter, _, _ in orders:
            self.consider(meter)
        return stored

    def consider(self, meter: Meter) -> None:
        """Goes on with what is waiting for this meter."""
        for role in meter.family.clients if self._is_on else ():
            entry = self._keyring.find(meter.record.name, role)
            if (meter, role) in self._running:
                self._running[meter, role].set()
            elif entry and entry.record.rotation == Rotation.WAITING:
                self._running[meter, role] = asyncio.Event()
                self._tasks.spawn(self._rotate(meter, role))

    def _obstacle(self, meter: Meter, role: Role) -> str | None:
        rule = meter.family.clients.get(role)
        if rule is None or rule.security_setup is None:
            return f"the family {meter.family.name} names no security setup for it"
        if not meter.access.secret(role, Secret.MASTER):
            return "there is no master key to wrap new keys with; import it first"
        return None

    async def _rotate(self, meter: Meter, role: Role) -> None:
        entry, pause, news = self._keyring.entry(meter.record.name, role), _FIRST_PAUSE, self._running[meter, role]
        try:
            while entry.record.rotation == Rotation.WAITING:
                news.clear()
                with contextlib.suppress(*UNREACHED, Unanswered):
                    async with self._places:
                        if meter.link and meter.ready_in() <= 0:
                            await self._step(meter, role)
                            pause = _FIRST_PAUSE
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(max(pause, meter.ready_in() + 1)):
                        await (news.wait() if entry.record.rotation == Rotation.WAITING else asyncio.sleep(0))
                pause = min(2 * pause, _LONGEST_PAUSE)
        finally:
            del self._running[meter, role]

    async def _step(self, meter: Meter, role: Role) -> None:
        """Finds out which keys the meter has, and sends the new ones if that is still to do."""
        await meter.request(NAME_REQUEST, role, _PRIORITY, patient=False)  # a handshake with the new keys ends it all
        guard = meter.access.guard(role)
        record = guard.entry.record
        if record.rotation == Rotation.WAITING and await self._shows_new_broadcast_key(meter, guard):
            guard.adopt_new_keys()
        if not await self._keyring.flush() or (record := guard.entry.record).rotation != Rotation.WAITING:
            return
        lost = "they do not get through" if record.rotation_tries >= _MOST_TRIES else None
        if why := record.rotation_outcome or self._obstacle(meter, role) or lost:
            record.rotation = Rotation.FAILED
            guard.entry.save()
            meter.access.report(role, Incident.ROTATION_FAILED, f"it keeps its old keys: {why}")
        else:
            await self._send(meter, role, guard)

    async def _send(self, meter: Meter, role: Role, guard: Guard) -> None:
        master, keys, entry = meter.access.secret(role, Secret.MASTER), guard.entry.next_keys, guard.entry
        wrapped = array(structure(enum(KeyId[kind.name]), octets(wrap_key(master, key))) for kind, key in keys.items())
        assert guard.rule.security_setup is not None
        item = Item(ClassId.SECURITY_SETUP, guard.rule.security_setup, _KEY_TRANSFER, data=axdr.encode(wrapped))
        try:
            answer = await meter.request(Request(Service.ACTION, 0, (item,)), role, _PRIORITY, patient=False)
        except OutcomeUnknown:
            answer = None
        # From here to the end nothing waits, so no other request can go out under keys that may be void.
        succeeded = isinstance(answer, Response) and answer.results[0].code == Code.SUCCESS
        guard, is_provable = meter.access.guard(role), bool(keys.keys() & guard.suite.needs)
        if is_provable:
            # In doubt the old keys go first: that guess can be wrong once, the other for every request that is lost.
            guard.in_step = False
            guard.expects_new_keys = guard.has_confirmed_new_keys = succeeded
            lapse = 0 if succeeded or not guard.suite.protection else meter.family.idle_timeout + LAPSE_MARGIN
            meter.abandon_association(lapse)
        if entry.next_keys != keys:
            return
        if succeeded and not is_provable:
            guard.adopt_new_keys()
            return
        entry.record.rotation_tries += 1
        if answer is not None:
            refusal = str(answer) if isinstance(answer, Refusal) else code_name(answer.results[0].code)
            entry.record.rotation_outcome = f"it answered {refusal}" + "; check the master key" * (not succeeded)
        entry.save()

    async def _shows_new_broadcast_key(self, meter: Meter, guard: Guard) -> bool:
        keys, obis = guard.entry.next_keys, guard.rule.broadcast_key_check
        if obis is None or Secret.BROADCAST not in keys or keys.keys() & guard.suite.needs:
            return False
        request = Request(Service.GET, 0, (Item(ClassId.DATA, obis, 2),))
        answer = await meter.request(request, Role.PUBLIC, _PRIORITY, patient=False)
        expected = axdr.encode(octets(check_value(keys[Secret.BROADCAST])))
        return isinstance(answer, Response) and answer.results[0].data == expected and guard.entry.next_keys == keys
