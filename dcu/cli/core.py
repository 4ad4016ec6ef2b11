"""The parts that rest on the database alone, and the orders that `dcu keys` gives them."""

import base64
import contextlib
import pwd
from collections.abc import AsyncIterator
from typing import NamedTuple

from dcu.clock import Clock
from dcu.config.settings import Settings
from dcu.control import Declined
from dcu.events.log import EventLog
from dcu.meters.families import Families
from dcu.meters.key_desk import KeyDesk
from dcu.meters.registry import Registry
from dcu.meters.rotation import Rotator
from dcu.security import key_list
from dcu.security.keyring import Keyring
from dcu.security.vault import Vault
from dcu.store.database import Database

SOCKET = "dcu.sock"


class Core(NamedTuple):
    database: Database
    families: Families
    events: EventLog
    keyring: Keyring
    registry: Registry
    rotator: Rotator

    async def carry_out(self, request: object, user: int) -> object:
        """Raises Declined."""
        desk, who = KeyDesk(self.registry, self.keyring, self.rotator), f"user {user}"
        with contextlib.suppress(KeyError):
            who = f"user {pwd.getpwuid(user).pw_name}"
        try:
            match request:
                case ["import", str(content), bool(keep_existing)]:
                    rows = key_list.parse(base64.b64decode(content)).rows
                    return await desk.load(rows, who, keep_existing=keep_existing)
                case ["rotate", str(content)]:
                    return await desk.rotate(key_list.parse(base64.b64decode(content)).rows, who)
                case ["status"]:
                    return desk.status()
        except key_list.KeyListError as error:
            raise Declined(str(error)) from None
        raise Declined("the daemon is of another version; restart it")


@contextlib.asynccontextmanager
async def opened(settings: Settings, clock: Clock) -> AsyncIterator[Core]:
    """Raises ConfigError and StoreError."""
    families, database = Families(settings), Database(settings.state_dir)
    try:
        events = EventLog(database, clock)
        keyring = Keyring(database, Vault(database, settings.device_key), events, settings.system_title)
        registry = Registry(settings, families, keyring, database, events, clock)
        try:
            yield Core(database, families, events, keyring, registry, Rotator(registry, keyring))
        finally:
            keyring.counters.close()
    finally:
        await database.close()
