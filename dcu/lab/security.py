"""A simulated meter's security setup, class 64, with the keys that it left the factory with."""

import hashlib
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

from dcu.dlms.ciphering import KEY_SIZE, KeyId, Protection, Under, check_value, unwrap_key
from dcu.dlms.cosem import AccessError, Attribute, ClassId, CosemObject, constant
from dcu.dlms.data import Data, TypeMismatch, enum, octets, u32
from dcu.dlms.gatekeeper import SecuritySetup
from dcu.dlms.obis import Obis
from dcu.dlms.security import Keys
from dcu.dlms.services import Code

_REQUEST_BITS = 2
"""Version 1 of the class has the policy for requests in bits 2 and 3, and for responses in bits 5 and 6."""


def factory_key(*labels: object) -> bytes:
    """Anyone can work these out. They protect nothing but a simulation."""
    return hashlib.sha256(" ".join(map(str, labels)).encode()).digest()[:KEY_SIZE]


class Security:
    def __init__(
        self, name: str, role: str, obis: Obis, counter: Obis, required: Protection, on_new_keys: Callable[[], None]
    ) -> None:
        self.role = role
        self.obis = obis
        self.counter = counter
        self.master_key = factory_key(name, "master")
        keys = Keys(factory_key(name, role, "encryption"), factory_key(name, role), factory_key(role, "broadcast"))
        self.setup = SecuritySetup(name[:3].encode() + int(name[-8:]).to_bytes(5), keys, required)
        self._on_new_keys = on_new_keys

    def cosem(self) -> list[CosemObject]:
        setup = self.setup
        attributes = {
            2: Attribute(lambda: enum(setup.required << _REQUEST_BITS | setup.required << 5)),
            3: constant(enum(0)),
            5: constant(octets(setup.title)),
        }
        return [
            CosemObject(ClassId.SECURITY_SETUP, self.obis, attributes, {1: self._activate, 2: self._transfer_keys}),
            self.counter_object(self.counter, Under.GLOBAL),
        ]

    def counter_object(self, obis: Obis, under: Under) -> CosemObject:
        return CosemObject(ClassId.DATA, obis, {2: Attribute(lambda: u32(self.setup.received[under]))})

    def check_values(self, keys: Mapping[Obis, Under]) -> list[CosemObject]:
        def read(under: Under) -> Data:
            return octets(check_value(self.setup.context().key(under)))

        return [CosemObject(ClassId.DATA, obis, {2: Attribute(partial(read, under))}) for obis, under in keys.items()]

    def _activate(self, argument: Data) -> None:
        """A policy can only be strengthened."""
        value = argument.as_int(0, 0xFF)
        wanted = Protection((value if value <= Protection.BOTH else value >> _REQUEST_BITS) & Protection.BOTH.value)
        if self.setup.required not in wanted:
            raise AccessError(Code.READ_WRITE_DENIED)
        self.setup.required = wanted

    def _transfer_keys(self, argument: Data) -> None:
        """The reply still goes under the old keys. The next request must have the new ones."""
        keys = {}
        for key_id, wrapped in (entry.as_fields(2) for entry in argument.as_array()):
            if key_id.as_int() not in (KeyId.ENCRYPTION, KeyId.BROADCAST, KeyId.AUTHENTICATION):
                raise TypeMismatch("this key cannot be changed")
            if (key := unwrap_key(self.master_key, wrapped.as_bytes())) is None:
                raise AccessError(Code.OTHER_REASON)
            keys[KeyId(key_id.as_int()).name.lower()] = key
        before, self.setup.keys = self.setup.context(), replace(self.setup.keys, **keys)
        for under in self.setup.received:
            if before.key(under) != self.setup.context().key(under):
                self.setup.received[under] = 0
        self._on_new_keys()
