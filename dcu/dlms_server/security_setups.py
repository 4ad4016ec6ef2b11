"""The concentrator's security setups, class 64, and the frame counters that it has received."""

from collections.abc import Callable, Iterator
from functools import partial

from dcu.dlms.ciphering import KEY_SIZE, TITLE_SIZE, KeyId, unwrap_key
from dcu.dlms.cosem import AccessError, Attribute, ClassId, CosemObject, Outcome, constant
from dcu.dlms.data import Data, TypeMismatch, array, enum, octets, u32
from dcu.dlms.obis import Obis
from dcu.dlms.services import Code
from dcu.events.log import EventLog
from dcu.events.reasons import Incident
from dcu.objects.common import require_stored
from dcu.security.credentials import Role, Secret
from dcu.security.own_keys import KeySet, OwnKeys, describe
from dcu.store import values
from dcu.store.database import Database

SETUPS = {Role.MANAGEMENT: Obis(0, 0, 43, 0, 0), Role.READING: Obis(0, 0, 43, 0, 2)}
COUNTERS = {
    Obis(0, 0, 43, 1, 0): (Role.MANAGEMENT, Secret.ENCRYPTION),
    Obis(0, 0, 43, 1, 1): (Role.MANAGEMENT, Secret.BROADCAST),
    Obis(0, 0, 43, 1, 2): (Role.READING, Secret.ENCRYPTION),
}

_POLICY = 0x6C
"""Requests and responses are both authenticated and encrypted."""
_KINDS = {key_id.value: Secret[key_id.name] for key_id in KeyId}
_HEAD_END = "system title of the head-end"


class SecuritySetups:
    def __init__(self, keys: OwnKeys, database: Database, events: EventLog) -> None:
        self._keys = keys
        self._database = database
        self._events = events
        self.head_end = bytes.fromhex(values.get(database, _HEAD_END, ""))
        """The title of the latest remote management client. The pre-established client has it, unless it names one."""

    def note_head_end(self, title: bytes) -> None:
        if title != self.head_end:
            self.head_end = title
            values.put(self._database, _HEAD_END, title.hex())

    def objects(self, role: Role, title: Callable[[], bytes], who: str, *, with_methods: bool) -> Iterator[CosemObject]:
        """For a client of this role and title."""

        def counter(slot: tuple[Role, Secret]) -> Data:
            return u32(self._keys.received(*slot).shown if self._keys.get(*slot) else 0)

        for obis, slot in COUNTERS.items():
            yield CosemObject(ClassId.DATA, obis, {2: Attribute(partial(counter, slot))})
        for whose, obis in SETUPS.items():
            attributes = {
                2: constant(enum(_POLICY)),
                3: constant(enum(0)),
                4: Attribute(lambda: octets(title())) if whose is role else constant(octets(bytes(TITLE_SIZE))),
                5: constant(octets(self._keys.title)),
                6: constant(array([])),
            }
            methods: dict[int, Callable[[Data], Outcome]] = {1: _activate, 2: partial(self._transfer, whose, who)}
            yield CosemObject(ClassId.SECURITY_SETUP, obis, attributes, methods if with_methods else {})

    async def _transfer(self, role: Role, who: str, argument: Data) -> None:
        """The reply still goes under the old keys."""
        try:
            keys = self._unwrapped(role, argument)
            if all(self._keys.get(*slot) == key for slot, key in keys.items()):
                raise ValueError("these keys are in use already")
            what = f"the concentrator's own keys changed: {describe(keys)}"
            require_stored(await self._keys.change(keys, who, what, are_new=True))
        except ValueError as error:
            self._events.incident(Incident.ROTATION_FAILED, f"{who}: a key transfer was refused: {error}", source=who)
            raise AccessError(Code.OTHER_REASON) from None

    def _unwrapped(self, role: Role, argument: Data) -> KeySet:
        if not (master := self._keys.get(role, Secret.MASTER) or self._keys.get(Role.MANAGEMENT, Secret.MASTER)):
            raise ValueError("the concentrator has no master key")
        pairs = [entry.as_fields(2) for entry in argument.as_array()]
        wrapped = {key_id.as_int(): key.as_bytes() for key_id, key in pairs}
        if not wrapped or len(wrapped) != len(pairs) or wrapped.keys() - _KINDS.keys():
            raise TypeMismatch("expected each key once, with its id")
        keys = {}
        for key_id, raw in wrapped.items():
            if (key := unwrap_key(master, raw)) is None:
                raise ValueError(f"the master key unwraps no {_KINDS[key_id].label} of {KEY_SIZE} bytes")
            keys[role, _KINDS[key_id]] = key
        return keys


def _activate(policy: Data) -> None:
    """A policy can only be strengthened, and suite 0 has none stronger."""
    if policy.as_int() != _POLICY:
        raise AccessError(Code.READ_WRITE_DENIED)
