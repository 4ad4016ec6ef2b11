"""Who may join the power-line network: the allow and deny lists, and each node's key."""

from collections.abc import Collection, Iterable, Set
from enum import StrEnum, auto
from functools import partial
from typing import TypeVar

from dcu.events.log import EventLog
from dcu.events.setting import Setting
from dcu.security.keyring import NETWORK_KEY
from dcu.security.vault import Vault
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
        self._vault = vault
        self.mac_size = 6 if kind == "prime" else 8
        self._lists = {
            name: Setting(
                database,
                events,
                f"{kind} {name} list",
                frozenset[bytes](),
                dump=lambda macs: sorted(mac.hex() for mac in macs),
                load=lambda stored: frozenset(map(bytes.fromhex, stored)),
                tell=partial(_tell, name),
            )
            for name in ListName
        }

    @property
    def lists(self) -> dict[ListName, frozenset[bytes]]:
        return {name: setting.value for name, setting in self._lists.items()}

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
        return await self._lists[name].change(macs, who)


def _tell(name: ListName, old: frozenset[bytes], new: frozenset[bytes]) -> str:
    def show(some: frozenset[bytes]) -> str:
        more = f" and {len(some) - _NAMED_IN_AUDIT} more" * (len(some) > _NAMED_IN_AUDIT)
        return (" ".join(mac.hex(":") for mac in sorted(some)[:_NAMED_IN_AUDIT]) or "none") + more

    return f"{name} list: added {show(new - old)}; removed {show(old - new)}"
