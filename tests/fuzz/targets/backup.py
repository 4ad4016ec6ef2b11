"""A backup raises only BackupError, in printable words, and the rows of one that passes the check can be restored.

An input is a file, or records, which the target frames and encrypts.
"""

import io
from unittest import mock

from dcu.recovery import archive, leap, restore
from dcu.store.builder import building
from tests.fuzz import inputs, stores
from tests.support.recovery import PASSPHRASE, quick_derivation

LONGEST = 8192


def _sealed(records):
    with quick_derivation(), mock.patch.object(archive, "_encode", bytes):
        return b"".join(archive.seal(([record] for record in records), PASSPHRASE))


def seeds():
    records = [b"".join(map(archive._encode, record)) for record in stores.sample()[1]]
    short = [record for record in records if len(record) < 2500]
    return [inputs.joined(*short), _sealed(short)]


def check(data):
    sealed = data if data.startswith(archive.MAGIC[:4]) else _sealed(inputs.parts(data))
    with mock.patch.object(archive, "_MOST_MEMORY", 1 << 16):  # a derivation is slow on purpose
        try:
            restore.made_at(restore.check(io.BytesIO(sealed), PASSPHRASE))
        except archive.BackupError as error:
            assert str(error).isprintable()
            return False
        backup = restore._Reading(io.BytesIO(sealed), PASSPHRASE)
    with inputs.scratch() as folder, mock.patch("os.fsync"), building(folder / "new", backup.version) as builder:
        if all(builder.add(table, row) for table, row in backup.rows()):
            leap.prepare(builder, leap.Outcome.PUT_BACK, "restored", counters_lost=False, new_network=True)
    return True
