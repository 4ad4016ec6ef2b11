import contextlib

import pytest

from dcu.cli.wiring import core
from dcu.config import settings
from dcu.dlms.ciphering import Ciphered, Protection, Sender, seal
from dcu.dlms.security import Insecure
from dcu.security.counters import NotReserved
from dcu.security.credentials import Role, Secret
from tests.support.dlms_door import give_own_keys, keys_of

PUSH, CONFIRM = bytes.fromhex("0f 00000001 00 00"), bytes.fromhex("10 00000001 00")
KEYS = keys_of().encryption, keys_of().authentication


@contextlib.asynccontextmanager
async def opened(site, keys=True):
    await give_own_keys(site, *[] if keys else [{}])
    async with core.opened(settings.load(site.folder / "own-keys.toml"), site.clock) as parts:
        yield parts


async def test_there_are_no_default_keys(site):
    async with opened(site, keys=False) as parts:
        assert "no encryption key and no authentication key for management" in parts.own_keys.lacking()
        with pytest.raises(NotReserved):
            await parts.own_keys.seal_push(PUSH)


async def test_a_push_takes_the_counter_that_meters_with_its_key_take(site):
    async with opened(site) as parts:
        first = Ciphered.decode(await parts.own_keys.seal_push(PUSH))
        assert (first.tag, first.control, first.title) == (0xDB, 0x30, parts.keyring.title)
        assert first.open(*KEYS, first.title) == PUSH
        assert parts.keyring.counters.of(KEYS[0]).take() == first.counter + 1
        assert Ciphered.decode(await parts.own_keys.seal_push(PUSH)).counter == first.counter + 2


async def test_a_confirmation_counts_once_and_only_from_the_head_end(site):
    async with opened(site) as parts:
        confirm = seal(CONFIRM, Protection.BOTH, *KEYS, Sender(b"MDC00001", 0))
        assert parts.own_keys.open_confirm(confirm) == CONFIRM
        weak = seal(CONFIRM, Protection.ENCRYPTED, *KEYS, Sender(b"MDC00001", 9))
        for refused in (confirm, CONFIRM, weak, await parts.own_keys.seal_push(PUSH), b""):
            with pytest.raises(Insecure):
                parts.own_keys.open_confirm(refused)
        assert parts.own_keys.open_confirm(seal(CONFIRM, Protection.BOTH, *KEYS, Sender(b"MDC00002", 0))) == CONFIRM


async def test_a_key_that_cannot_be_stored_is_not_used(site):
    async with opened(site) as parts:
        with site.failing_disk():
            assert not await parts.own_keys.change({(Role.MANAGEMENT, Secret.ENCRYPTION): bytes(16)}, "me", "new")
        assert parts.own_keys.keys(Role.MANAGEMENT) == keys_of()
    async with opened(site, keys=False) as parts:
        assert parts.own_keys.keys(Role.MANAGEMENT) == keys_of()
