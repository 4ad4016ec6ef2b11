"""Keeps the G3 network in the database, with its group keys in the vault."""

import json

from dcu.security.keyring import NETWORK_KEY
from dcu.security.vault import Vault
from dcu.store import g3_members as table
from dcu.store import secrets
from dcu.store.database import Database
from dcu.store.secrets import Place
from plc.g3.memory import MemberRecord, NetworkRecord, NetworkState, Standing
from plc.g3.numbers import NODE_ADDRESSES
from plc.g3.options import Band

_PLACE = Place(b"", "G3 network")
_NOBODY = b""
_ADDRESSES_SKIPPED = 32


class G3Memory:
    def __init__(self, database: Database, vault: Vault) -> None:
        self._database = database
        self._vault = vault

    def load(self) -> NetworkState:
        rows = table.load(self._database)
        members = [MemberRecord(eui, address, Standing(standing), *rest) for eui, address, standing, *rest in rows]
        if not (stored := self._vault.get(_PLACE)):
            return NetworkState(None, members)
        pan_id, band, key, slot, generation, next_key = json.loads(stored)
        record = NetworkRecord(
            pan_id, Band(band), bytes.fromhex(key), slot, generation, bytes.fromhex(next_key) or None
        )
        return NetworkState(record, members)

    async def save_network(self, network: NetworkRecord) -> bool:
        if _PLACE in self._vault.unreadable and not self._vault.owners(NETWORK_KEY):
            return False  # the right device key may yet come back, and no meter could join a new network anyway
        before, next_key = self._vault.get(_PLACE), (network.next_key or b"").hex()
        fields = network.pan_id, network.band, network.key.hex(), network.slot, network.generation, next_key
        self._vault.put(_PLACE, json.dumps(fields).encode())
        if not (stored := await self._database.flush()):
            self._vault.put(_PLACE, before)
        return stored

    async def save_member(self, member: MemberRecord) -> bool:
        table.save(self._database, member)
        return await self._database.flush()


def leap(database: Database, *, new_network: bool) -> None:
    """For a database that was put back.

    The MAC frame counter lives in the modem. Another modem would count from its own under the old group key: nonces
    would repeat, and meters ignore it. So it starts a new network, which all join again. With the same modem the
    network stays, and the addresses that may have been given since are held by a member that never joins.
    """
    members = list(map(MemberRecord._make, table.load(database)))
    last = max((member.address for member in members), default=0)
    if new_network:
        secrets.delete(database, _PLACE)
        for member in members:
            table.save(database, member._replace(standing=Standing.OUTSIDE, generation=0))
    elif 0 < last < len(NODE_ADDRESSES) // 2:
        table.save(database, MemberRecord(_NOBODY, last + _ADDRESSES_SKIPPED, Standing.OUTSIDE, 0, 0))
