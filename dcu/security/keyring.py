"""Every meter's passwords, keys and security settings. They go by its name, so they can be here before it is."""

import asyncio
import secrets
from collections.abc import Callable, Iterable, Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass, field
from enum import StrEnum, auto

from dcu.dlms.ciphering import TITLE_SIZE
from dcu.dlms.data import printable
from dcu.events.log import EventLog
from dcu.security.counters import Counters
from dcu.security.credentials import ROTATABLE, Role, Secret, Trouble
from dcu.security.vault import Vault
from dcu.store import associations as table
from dcu.store import values
from dcu.store.associations import AssociationRecord
from dcu.store.database import Database
from dcu.store.secrets import Place

NETWORK_KEY = "network key"
"""The kind of secret that lets a MAC address join the power line."""

_TITLE, _FIRST_TITLE, _TITLE_PREFIX = "system title", "first system title", b"DCU"
_REFUSED = "refused"
_SLOTS = [*Secret, *(f"next {kind}" for kind in ROTATABLE), _REFUSED]


class Rotation(StrEnum):
    NONE = ""
    WAITING = auto()
    """The meter may have the old keys or the new."""
    FAILED = auto()
    """It did not take the new ones. They are kept in case it does after all."""


@dataclass(slots=True, repr=False)
class Change:
    """To one association of one meter."""

    name: bytes
    role: Role
    secrets: Mapping[Secret, bytes] = field(default_factory=dict)
    settings: Mapping[str, str | bool] = field(default_factory=dict)
    rotate_to: Mapping[Secret, bytes] = field(default_factory=dict)
    """Keys that the meter is to be given."""


class Entry:
    """What is kept for one association."""

    __slots__ = ("_database", "_vault", "name", "record", "revision", "role")

    def __init__(self, name: bytes, role: Role, record: AssociationRecord, vault: Vault, database: Database) -> None:
        self.name = name
        self.role = role
        self.record = record
        self.revision = 0
        """Rises whenever an association that is open no longer fits."""
        self._vault = vault
        self._database = database

    def get(self, slot: str) -> bytes:
        return self._vault.get(Place(self.name, f"{self.role} {slot}"))

    def put(self, slot: str, secret: bytes) -> None:
        self._vault.put(Place(self.name, f"{self.role} {slot}"), secret)

    def save(self) -> None:
        table.save(self._database, self.name, self.role, self.record)

    @property
    def next_keys(self) -> dict[Secret, bytes]:
        return {kind: key for kind in ROTATABLE if (key := self.get(f"next {kind}"))} if self.record.rotation else {}

    @property
    def refused(self) -> bytes:
        """A digest of the credentials that the meter refused. It would give a short password away, so it is sealed."""
        return self.get(_REFUSED)

    @refused.setter
    def refused(self, digest: bytes) -> None:
        self.put(_REFUSED, digest)

    def forget_troubles(self) -> None:
        if self.record.troubles or self.record.reason:
            self.record.troubles, self.record.reason, self.refused = [], "", b""
            self.save()

    def end_rotation(self) -> None:
        """The meter has the new keys."""
        for kind, key in self.next_keys.items():
            self._replace(kind, key)
            self.put(f"next {kind}", b"")
        self.record.rotation = Rotation.NONE
        self.save()

    def apply(self, change: Change) -> None:
        record = self.record
        for kind, secret in change.secrets.items():
            self._replace(kind, secret)
            self.put(f"next {kind}", b"")  # whoever writes a key knows what the meter has
        if change.secrets and not self.next_keys:
            record.rotation = Rotation.NONE
        if change.rotate_to:
            for kind in ROTATABLE:
                self.put(f"next {kind}", change.rotate_to.get(kind, b""))
            record.rotation, record.rotation_tries, record.rotation_outcome = Rotation.WAITING, 0, ""
        if change.secrets or change.settings:
            record.settings = {**record.settings, **change.settings}
            record.tried = record.proven = False
            self.revision += 1
        self.forget_troubles()
        self.save()

    def _replace(self, kind: Secret, secret: bytes) -> None:
        # Writing the same key again is the way out when the meter's own counter has started afresh.
        if kind is Secret.ENCRYPTION and (secret != self.get(kind) or Trouble.COUNTER in self.record.troubles):
            self.record.accepted, self.record.received, self.record.pushed = 0, -1, -1
        if kind is Secret.BROADCAST:
            self.record.pushed_under_broadcast_key = -1
        self.put(kind, secret)


class Keyring:
    def __init__(self, database: Database, vault: Vault, events: EventLog, title: bytes | None) -> None:
        self._database = database
        self.vault = vault
        self._events = events
        self.counters = Counters(database)
        self._changing = asyncio.Lock()
        self.on_change: Callable[[set[bytes]], None] = lambda _: None
        """Gets the names, in upper case."""
        self.on_network_keys: Callable[[], None] = lambda: None
        self._entries = {
            (name, Role(role)): Entry(name, Role(role), record, vault, database)
            for (name, role), record in table.load(database).items()
        }
        # A database that starts afresh has lost its frame counters, so it must not go on under the old title.
        drawn = values.get(database, _TITLE) or _draw_title(database)
        self.title = title or bytes.fromhex(drawn)
        self.first_title = title or bytes.fromhex(values.get(database, _FIRST_TITLE) or drawn)
        """What to name the unit after: it outlasts a restore, a rollback and a salvage, as a drawn `title` does not."""

    def entry(self, name: bytes, role: Role) -> Entry:
        """Names match in any letter case."""
        key = name.upper(), role
        if key not in self._entries:
            self._entries[key] = Entry(*key, AssociationRecord(), self.vault, self._database)
        return self._entries[key]

    def find(self, name: bytes, role: Role) -> Entry | None:
        return self._entries.get((name.upper(), role))

    def entries(self) -> Iterable[Entry]:
        return self._entries.values()

    async def flush(self) -> bool:
        return await self._database.flush()

    async def change(
        self,
        changes: Sequence[Change],
        who: str,
        what: str,
        device_id: int = 0,
        network_keys: Mapping[bytes, bytes] | None = None,
    ) -> bool:
        """All of them, in one transaction with their audit event, or else none. `what` holds no secret."""
        async with self._changing:  # or undoing one change would bring back another that was undone
            return await self._change(changes, who, what, device_id, network_keys or {})

    async def _change(
        self, changes: Sequence[Change], who: str, what: str, device_id: int, network_keys: Mapping[bytes, bytes]
    ) -> bool:
        entries = [self.entry(change.name, change.role) for change in changes]
        before = {entry: (deepcopy(entry.record), [entry.get(slot) for slot in _SLOTS]) for entry in entries}
        for entry, change in zip(entries, changes, strict=True):
            entry.apply(change)
        replaced = {mac: self.vault.get(Place(mac, NETWORK_KEY)) for mac in network_keys}
        self._put_network_keys(network_keys)
        self._events.audit(who, what, device_id)
        if not (stored := await self.flush()):
            self._put_network_keys(replaced)
            for entry, (record, held) in before.items():
                for slot, secret in zip(_SLOTS, held, strict=True):
                    entry.put(slot, secret)
                entry.record = record
                entry.revision += 1
                entry.save()
            self._events.audit(who, f"undone, since it could not be stored: {what}", device_id)
        self.on_change({entry.name for entry in entries})
        if network_keys:
            self.on_network_keys()
        return stored

    def _put_network_keys(self, keys: Mapping[bytes, bytes]) -> None:
        for mac, key in keys.items():
            self.vault.put(Place(mac, NETWORK_KEY), key)


def leap(database: Database) -> None:
    """For a database that was put back. Under a new title no nonce repeats, whatever the counters have done.

    No key counts as proven any more, so each meter is asked for its counter and key before anything is ciphered. Nor
    as tried: an association that a meter still holds is left to time out, since it would refuse our release.
    """
    values.put(database, _FIRST_TITLE, values.get(database, _FIRST_TITLE) or values.get(database, _TITLE))
    _draw_title(database)
    for (name, role), record in table.load(database).items():
        if record.proven or record.tried:
            record.proven = record.tried = False
            table.save(database, name, role, record)


def _draw_title(database: Database) -> str:
    drawn = (_TITLE_PREFIX + secrets.token_bytes(TITLE_SIZE - len(_TITLE_PREFIX))).hex()
    values.put(database, _TITLE, drawn)
    return drawn


def describe(name: bytes, role: Role) -> str:
    return f"{printable(name)}, {role} association"
