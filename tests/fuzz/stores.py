"""A small database with a row or more in each table."""

import asyncio
import functools
from unittest import mock

from dcu.recovery import archive, backup
from tests.fuzz import inputs
from tests.support import recovery
from tests.support.virtual_time import VirtualLoop


@functools.cache
def sample():
    """The file, and the records of its backup."""
    with inputs.scratch() as folder, asyncio.Runner(loop_factory=VirtualLoop) as runner:
        config = recovery.configured(folder)
        runner.run(recovery.populate(config, meters=1))
        with mock.patch.object(archive, "seal", lambda records, _: list(records)):
            records = backup.stream(config, recovery.PASSPHRASE, recovery.NOW, backup.Contents())
        return (config.state_dir / "dcu.sqlite").read_bytes(), records
