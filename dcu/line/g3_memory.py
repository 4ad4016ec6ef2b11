"""Keeps the G3 network in the database, with its group keys in the vault."""

import json

from dcu.security.keyring import NETWORK_KEY
from dcu.security.vault import Vault
from dcu.store import g3_members as table
from dcu.store.database import Database
from dcu.store.secrets import Place
from plc.g3.memory import MemberRecord, NetworkRecord, NetworkState, Standing
from plc.g3.options import Band

_PLACE = Place(b"", "G3 network")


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
