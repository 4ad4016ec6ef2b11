"""How the concentrator secures its associations with one meter: class 40199, and the frame counters."""

import logging
from collections.abc import Iterator, Mapping

from dcu.dlms.ciphering import KEY_SIZE, LAST_COUNTER, KeyId
from dcu.dlms.cosem import AccessError, Attribute, ClassId, CosemObject
from dcu.dlms.data import U32_MAX, Data, TypeMismatch, boolean, enum, octets, structure, u8, u32
from dcu.dlms.security import Flaw
from dcu.dlms.services import Code
from dcu.meters.meter import Meter
from dcu.meters.on_demand import write_secrets
from dcu.meters.rotation import CannotRotate, Rotator
from dcu.objects import numbers
from dcu.objects.common import require_stored
from dcu.objects.numbers import AssociationFlag, OwnClass
from dcu.security.credentials import MECHANISMS, POLICIES, ROTATABLE, Role, Secret
from dcu.security.keyring import Change, Keyring, describe

log = logging.getLogger(__name__)


def error_flags(meter: Meter, *roles: Role) -> Data:
    troubles = {trouble for role in roles for trouble in meter.access.troubles(role)}
    return u32(sum([AssociationFlag[trouble.name].value for trouble in troubles]))


def association_objects(meter: Meter, keyring: Keyring, rotator: Rotator, who: str) -> Iterator[CosemObject]:
    for name, number in numbers.ASSOCIATIONS.items():
        if Role(name) in meter.family.clients:
            yield from _Association(meter, Role(name), keyring, rotator, who).objects(number)


class _Association:
    def __init__(self, meter: Meter, role: Role, keyring: Keyring, rotator: Rotator, who: str) -> None:
        self._meter = meter
        self._role = role
        self._keyring = keyring
        self._rotator = rotator
        self._who = who

    def objects(self, number: int) -> Iterator[CosemObject]:
        meter, role, entry = self._meter, self._role, self._keyring.find(self._meter.record.name, self._role)
        attributes = {
            2: Attribute(lambda: enum(meter.access.suite(role).protection.value), self._set_policy),
            3: Attribute(lambda: u8(meter.access.suite(role).mechanism.value), self._set_mechanism),
            4: self._secret(Secret.PASSWORD),
            5: self._secret(Secret.ENCRYPTION),
            6: self._secret(Secret.BROADCAST),
            7: self._secret(Secret.AUTHENTICATION),
            8: Attribute(lambda: error_flags(meter, role)),
            9: self._secret(Secret.MASTER),
            10: self._switch("dedicated_key"),
            11: self._switch("general_ciphering"),
            12: Attribute(
                lambda: structure(*(u32(meter.access.flaws.get((role, flaw), 0) & U32_MAX) for flaw in Flaw))
            ),
            13: Attribute(lambda: enum(numbers.ROTATIONS[entry.record.rotation if entry else ""])),
        }
        yield CosemObject(OwnClass.ASSOCIATION, numbers.ASSOCIATION._replace(e=number), attributes, {1: self._rotate})
        counters = {}
        if role is not Role.BROADCAST:
            counters[numbers.COUNTER_SENT] = self._counter(Secret.ENCRYPTION)
            counters[numbers.COUNTER_RECEIVED] = Attribute(lambda: u32(max(entry.record.received, 0) if entry else 0))
        if role in (Role.FIRMWARE, Role.BROADCAST):
            counters[numbers.COUNTER_BROADCAST] = self._counter(Secret.BROADCAST)
        for obis, counter in counters.items():
            yield CosemObject(ClassId.DATA, obis._replace(e=number), {2: counter})

    def _label(self, what: str) -> str:
        return f"{describe(self._meter.record.name, self._role)}: {what}"

    async def _change(self, change: Change, what: str) -> None:
        device_id = self._meter.record.device_id
        require_stored(await self._keyring.change([change], self._who, self._label(what), device_id))

    async def _set(self, name: str, value: str | bool) -> None:
        old = getattr(self._meter.access.suite(self._role), name)
        await self._change(
            Change(self._meter.record.name, self._role, settings={name: value}), f"{name} {old} -> {value}"
        )

    async def _set_policy(self, value: Data) -> None:
        await self._set("policy", _name_of(value, POLICIES))

    async def _set_mechanism(self, value: Data) -> None:
        await self._set("authentication", _name_of(value, MECHANISMS))

    def _switch(self, name: str) -> Attribute:
        return Attribute(
            lambda: boolean(getattr(self._meter.access.suite(self._role), name)),
            lambda value: self._set(name, value.as_bool()),
        )

    def _secret(self, kind: Secret) -> Attribute:
        async def write(value: Data) -> None:
            if not kind.fits(secret := value.as_bytes()):
                raise TypeMismatch("wrong length")
            require_stored(await write_secrets(self._meter, self._role, {kind: secret}, self._keyring, self._who))

        return Attribute(lambda: octets(b""), write)

    def _counter(self, kind: Secret) -> Attribute:
        """It can be raised, for a meter that does not tell how far it has counted."""
        key = self._meter.access.secret(self._role, kind)

        def last() -> int:
            return self._keyring.counters.of(key).last if key else 0

        async def write(value: Data) -> None:
            if not key:
                raise AccessError(Code.OBJECT_UNAVAILABLE)
            new = value.as_int(last(), LAST_COUNTER)
            self._keyring.counters.of(key).keep_at_least(new)
            await self._change(Change(self._meter.record.name, self._role), f"frame counter raised to {new}")

        return Attribute(lambda: u32(last()), write)

    async def _rotate(self, argument: Data) -> None:
        kinds = {KeyId[kind.name].value: kind for kind in ROTATABLE}
        pairs = [entry.as_fields(2) for entry in argument.as_array()]
        given = {key_id.as_int(): key.as_bytes() for key_id, key in pairs}
        is_sound = all(key_id in kinds and len(key) == KEY_SIZE for key_id, key in given.items())
        if not (given and is_sound and len(given) == len(pairs)):
            raise TypeMismatch("expected each key once, with its id")
        try:
            keys = {kinds[key_id]: key for key_id, key in given.items()}
            require_stored(await self._rotator.start([(self._meter, self._role, keys)], self._who))
        except CannotRotate as error:
            log.warning("no new keys for %s", error)
            raise AccessError(Code.OTHER_REASON) from None


def _name_of(value: Data, known: Mapping[str, int]) -> str:
    for name, number in known.items():
        if number == value.as_int():
            return name
    raise TypeMismatch("no such value")
