"""What the tests of backups and of damage share."""

import contextlib
import random
import sqlite3
from unittest import mock

from dcu.cli.wiring import core
from dcu.config import settings
from dcu.dlms import apdu
from dcu.dlms.acse import AssociationRequest
from dcu.dlms.obis import Obis
from dcu.events.reasons import Reason
from dcu.profiles.cache import Cache
from dcu.profiles.layout import Layout
from dcu.security.credentials import Role, Secret
from dcu.security.keyring import Change
from dcu.store import values
from dcu.store.chunks import Row
from tests.support.security import ciphered

NOW = 1_800_000_000
PASSPHRASE = "correct horse battery"
STATUS_FLAGS, STORAGE_FLAG, STORAGE_EVENT = "3/0-100:0.99.0*255/2", 8, 172


def quick_derivation():
    return mock.patch("dcu.recovery.archive._COST", (4, 1, 1))


def configured(folder, more=""):
    folder.mkdir(exist_ok=True)
    (folder / "dcu.toml").write_text(f'state_dir = "state"\n{more}')
    return settings.load(folder / "dcu.toml")


def opened(config, time=NOW):
    return core.opened(config, mock.Mock(now=lambda: time))


def key_of(number):
    return number.to_bytes(16)


async def populate(config, meters=150):
    """Enough for the tables that matter to have more than one page."""
    dice = random.Random(1)
    async with opened(config) as parts:
        parts.events.record(Reason.START)
        values.put(parts.database, "a long setting", "x" * 6000)
        cache, names = Cache(parts.database), [b"ABC%013d" % number for number in range(1, meters + 1)]
        with mock.patch.object(parts.registry, "flush", mock.AsyncMock()):
            for number, name in enumerate(names, 1):
                parts.registry.set_present(await parts.registry.enrol(name, None), True)
                parts.registry.set_present(parts.registry.get(number), False)
                parts.keyring.counters.of(key_of(number)).keep_at_least(1000 * number)
        for number in range(1, min(meters, 20) + 1):
            profile = cache.obtain(number, Obis(1, 0, 99, 1, 0))
            cache.set_layout(profile, Layout(900, (), ()))
            profile.through = NOW
            await cache.add(profile, [Row(NOW - 900 * n, 1, NOW, dice.randbytes(20)) for n in range(200)])
        changes = [Change(name, Role.MANAGEMENT, {Secret.ENCRYPTION: key_of(n)}) for n, name in enumerate(names, 1)]
        assert await parts.keyring.change(changes, "test", "keys")


def connected(config):
    return contextlib.closing(sqlite3.connect(config.state_dir / "dcu.sqlite", isolation_level=None))


def dump(config):
    with connected(config) as connection:
        names = [name for (name,) in connection.execute("SELECT name FROM sqlite_master WHERE type = 'table'")]
        return {name: connection.execute(f"SELECT * FROM {name}").fetchall() for name in names}


def root_page(config, name):
    with connected(config) as connection:
        return connection.execute("SELECT rootpage FROM sqlite_master WHERE name = ?", [name]).fetchone()[0]


def overwrite(config, page, content=b"\xa5" * 4096, offset=0):
    with (config.state_dir / "dcu.sqlite").open("r+b") as file:
        file.seek((page - 1) * 4096 + offset)
        file.write(content)


def files_in(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def nonces(site, meter):
    """The system title and frame counter of all that was ciphered for the meter, as a sniffer sees it."""
    found, title = [], None
    for payload in site.sent_to(meter):
        if payload[0] == AssociationRequest.TAG:
            title = apdu.decode(payload).system_title or title
        found += [(title, message.counter) for message in ciphered([payload])]
    return found
