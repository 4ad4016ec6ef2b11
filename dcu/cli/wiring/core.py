"""The parts that rest on the database alone, and the orders that commands give them."""

import base64
import contextlib
import pwd
from collections.abc import AsyncIterator
from typing import Any, NamedTuple

from dcu.clock import Clock
from dcu.config.settings import Settings
from dcu.control import Declined, UnknownOrder
from dcu.events.log import EventLog
from dcu.meters.families import Families
from dcu.meters.key_desk import KeyDesk
from dcu.meters.registry import Registry
from dcu.meters.rotation import Rotator
from dcu.recovery.damage import open_database
from dcu.recovery.leap import leap_if_restored
from dcu.security import key_list, own_list
from dcu.security.keyring import Keyring
from dcu.security.own_keys import OwnKeys
from dcu.security.vault import Vault
from dcu.store.database import Database
from dcu.trace.tracer import Record, Tracer


def user_name(user: int) -> str:
    try:
        return f"user {pwd.getpwuid(user).pw_name}"
    except KeyError:
        return f"user {user}"


class Core(NamedTuple):
    database: Database
    families: Families
    events: EventLog
    keyring: Keyring
    registry: Registry
    rotator: Rotator
    tracer: Tracer
    own_keys: OwnKeys

    async def carry_out(self, request: object, user: int) -> object:
        """Raises Declined."""
        desk, who = KeyDesk(self.registry, self.keyring, self.rotator), user_name(user)
        try:
            match request:
                case ["import", str(content), bool(keep_existing)]:
                    return await desk.load(key_list.parse(base64.b64decode(content)), who, keep_existing=keep_existing)
                case ["import own", str(content), bool(keep_existing)]:
                    return await own_list.load(
                        self.own_keys, base64.b64decode(content), who, keep_existing=keep_existing
                    )
                case ["own status"]:
                    return own_list.status(self.own_keys)
                case ["rotate", str(content)]:
                    return await desk.rotate(key_list.parse(base64.b64decode(content)), who)
                case ["backed up", str(target)]:
                    self.events.audit(who, f"a backup was written to {target[:256]!a}")
                    return await self.events.flush()
                case ["commit"]:
                    return await self.database.flush()
                case ["status"]:
                    return desk.status()
                case ["trace", int() | None as after]:
                    latest, records = await self.tracer.after(after)
                    return latest, list(map(self._shown, records))
        except key_list.KeyListError as error:
            raise Declined(str(error)) from None
        raise UnknownOrder

    def _shown(self, record: Record) -> dict[str, Any]:
        meter = self.registry.last_at(record.location)
        name = str(meter) if meter and meter.link else None
        return record._asdict() | {"meter": name, "apdu": record.apdu.hex(), "packet": record.packet.hex()}


@contextlib.asynccontextmanager
async def opened(settings: Settings, clock: Clock) -> AsyncIterator[Core]:
    """Raises ConfigError and StoreError."""
    families, database = Families(settings), open_database(settings.state_dir, clock)
    try:
        events = EventLog(database, clock)
        await leap_if_restored(settings.state_dir, database, events, clock)
        keyring = Keyring(database, Vault(database, settings.device_key), events, settings.system_title)
        registry = Registry(settings, families, keyring, database, events, clock)
        rotator, own_keys = Rotator(registry, keyring), OwnKeys(keyring, events)
        try:
            yield Core(database, families, events, keyring, registry, rotator, Tracer(clock), own_keys)
        finally:
            keyring.counters.close()
    finally:
        await database.close()
