"""Who may join the power-line network: the allow and deny lists, and each node's key."""

import asyncio
from collections.abc import Collection, Iterable, Set
from enum import StrEnum, auto
from typing import TypeVar

from dcu.events.log import EventLog
from dcu.security.keyring import NETWORK_KEY
from dcu.security.vault import Vault
from dcu.store import values
from dcu.store.database import Database
from dcu.store.secrets import Place

Mac = TypeVar("Mac", bytes, str)

MAX_LISTED = 4096
_NAMED_IN_AUDIT = 12


class ListName(StrEnum):
    ALLOW = auto()
    DENY = auto()


def put_out(name: ListName, after: Set[Mac], named: Set[Mac], present: Iterable[Mac]) -> list[Mac]:
    """Those whom a change of a list puts out of the network, though it does not name them."""
    return [mac for mac in present if mac not in after and mac not in named] if name is ListName.ALLOW and after else []


def opens_to_anyone(name: ListName, before: Set[Mac], after: Set[Mac]) -> bool:
    return name is ListName.ALLOW and bool(before) and not after


class Admission:
    """Each kind of modem has its own lists, since their addresses differ. An empty allow list admits anyone."""

    def __init__(self, kind: str, database: Database, vault: Vault, events: EventLog) -> None:
        self._kind = kind
        self._database = database
        self._vault = vault
        self._events = events
        self._changing = asyncio.Lock()
        self.mac_size = 6 if kind == "prime" else 8
        self.lists = {
            name: frozenset(map(bytes.fromhex, values.get(database, f"{kind} {name} list", []))) for name in ListName
        }

    def admits(self, mac: bytes) -> bool:
        allowed = self.lists[ListName.ALLOW]
        return mac not in self.lists[ListName.DENY] and (not allowed or mac in allowed)

    def allow_list(self) -> Collection[bytes] | None:
        allowed = self.lists[ListName.ALLOW]
        return allowed - self.lists[ListName.DENY] if allowed else None

    def key(self, mac: bytes) -> bytes | None:
        return self._vault.get(Place(mac, NETWORK_KEY)) or None

    def keyed(self) -> Collection[bytes]:
        return [mac for mac in self._vault.owners(NETWORK_KEY) if len(mac) == self.mac_size]

    async def replace(self, name: ListName, macs: frozenset[bytes], who: str) -> bool:
        """Whether it is on disk. If not, nothing has changed."""
        async with self._changing:
            before = self.lists[name]
            self._set(name, macs, who)
            if not (stored := await self._database.flush()):
                self._set(name, before, f"{who}, undone since it could not be stored")
        return stored

    def _set(self, name: ListName, macs: frozenset[bytes], who: str) -> None:
        def show(some: frozenset[bytes]) -> str:
            more = f" and {len(some) - _NAMED_IN_AUDIT} more" * (len(some) > _NAMED_IN_AUDIT)
            return (" ".join(mac.hex(":") for mac in sorted(some)[:_NAMED_IN_AUDIT]) or "none") + more

        self._events.audit(
            who, f"{name} list: added {show(macs - self.lists[name])}; removed {show(self.lists[name] - macs)}"
        )
        self.lists[name] = macs
        values.put(self._database, f"{self._kind} {name} list", sorted(mac.hex() for mac in macs))
