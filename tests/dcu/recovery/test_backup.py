import asyncio
import hashlib
import io
import itertools
import os
import shutil
import tempfile
from pathlib import Path
from unittest import mock

import pytest
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from dcu.cli.main import main
from dcu.clock import Clock
from dcu.config import settings, toml
from dcu.recovery import archive, backup, restore
from dcu.recovery.archive import BackupError
from dcu.recovery.damage import open_database
from dcu.store import values
from dcu.store.database import StoreError
from tests.support.recovery import (
    NOW,
    PASSPHRASE,
    configured,
    dump,
    files_in,
    key_of,
    opened,
    overwrite,
    populate,
    quick_derivation,
    root_page,
)
from tests.support.virtual_time import VirtualLoop

MORE = '[dcsap.tls]\ncrl = "tls/crl.pem"\n[meters]\nfamilies_dir = "own"\n'
HEADER, CHUNK = 46, 65536 + 16
SERVICE = 54321


@pytest.fixture(autouse=True)
def quick():
    with quick_derivation():
        yield


@pytest.fixture(scope="module")
def old(tmp_path_factory):
    folder = tmp_path_factory.mktemp("old")
    for name in (
        "tls/dcu.pem",
        "tls/dcu.key",
        "tls/ca.pem",
        "tls/crl.pem",
        "tls/ca.key",
        "own/notes.txt",
        "update-keys/a.pub",
    ):
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text(f"this is {name}")
    shutil.copy(toml.shipped("families/idis.toml"), folder / "own/ours.toml")
    config = configured(folder, MORE)
    with asyncio.Runner(loop_factory=VirtualLoop) as runner:
        runner.run(populate(config, 40))
    return config


@pytest.fixture
def sealed(old):
    return b"".join(backup.stream(old, PASSPHRASE, NOW, backup.Contents()))


@pytest.fixture
async def used(tmp_path):
    """A unit with data of its own."""
    config = configured(tmp_path / "used")
    await populate(config, 2)
    return config


def put_back(sealed, config, passphrase=PASSPHRASE, **choices):
    return restore.restore(io.BytesIO(sealed), passphrase, config, "test", NOW, **choices)


def resealed(sealed, change):
    records = [change(record) or record for record in archive.unseal(io.BytesIO(sealed), PASSPHRASE)]
    return b"".join(archive.seal(records, PASSPHRASE))


def with_config(sealed, text):
    return resealed(sealed, lambda r: r[:2] == [backup.FILE, "configuration"] and [*r[:3], text.encode()])


def without_notes(rows):
    return rows | {"named_values": [row for row in rows["named_values"] if not row[0].startswith("leap")]}


def test_a_fresh_folder_gets_every_row_and_the_files_that_the_configuration_names(old, sealed, tmp_path):
    put_back(sealed, tmp_path / "new/dcu.toml")

    assert without_notes(dump(settings.load(tmp_path / "new/dcu.toml"))) == dump(old)
    new, wanted = files_in(tmp_path / "new"), files_in(old.path.parent)
    assert set(map(str, new.keys() ^ wanted.keys())) == {"tls/ca.key", "own/notes.txt", "state/restored"}
    assert all(new[name] == wanted[name] for name in new.keys() & wanted.keys() if name.suffix != ".sqlite")
    assert not any((tmp_path / "new" / name).stat().st_mode & 0o77 for name in ("state", "tls/dcu.key"))
    assert not any(clear in sealed for clear in (b"ABC000", b"state_dir", old.device_key.read_bytes()[:16]))


async def test_a_backup_is_of_one_moment_while_the_daemon_writes(used, tmp_path):
    async with opened(used) as parts:
        values.put(parts.database, "when", "before")
        await parts.database.flush()
        with mock.patch.object(archive, "_CHUNK", 256):
            pieces = backup.stream(used, PASSPHRASE, NOW, backup.Contents())
            begun = next(pieces) + next(pieces)
            values.put(parts.database, "when", "after")
            await parts.registry.enrol(b"late", None)
            put_back(begun + b"".join(pieces), tmp_path / "dcu.toml")
    rows = dump(settings.load(tmp_path / "dcu.toml"))
    assert ("when", '"before"') in rows["named_values"]
    assert len(rows["meters"]) == 2


def test_the_format_is_as_the_manual_has_it():
    with mock.patch.object(archive, "_COST", (5, 2, 3)):
        sealed = b"".join(archive.seal([(1, "é", b"\0", None)], PASSPHRASE))
    assert sealed[:14] == b"DCUBACKUP\n\x01\x05\x02\x03"
    derived = hashlib.scrypt(PASSPHRASE.encode(), salt=sealed[14:30], n=32, r=2, p=3, dklen=48)
    assert sealed[30:HEADER] == derived[32:]
    plain = AESGCM(derived[:32]).decrypt(bytes(11) + b"\1", sealed[HEADER:], sealed[:30])
    assert plain == bytes.fromhex("00000017 690000000000000001 7400000002c3a9 620000000100 6e")


def swapped(sealed):
    head, first, second = sealed[:HEADER], sealed[HEADER : HEADER + CHUNK], sealed[HEADER + CHUNK :][:CHUNK]
    assert len(second) == CHUNK
    return head + second + first + sealed[HEADER + 2 * CHUNK :]


SPOILT = [
    (lambda sealed: b"", "not a backup"),
    (lambda sealed: sealed.replace(b"\n", b"\r\n"), "copied as text"),
    (lambda sealed: sealed[:20], "cut short"),
    (lambda sealed: sealed[: HEADER + CHUNK], "cut short"),
    (lambda sealed: sealed[:-1], "cut short"),
    (lambda sealed: sealed + b"\0", "damaged"),
    (lambda sealed: sealed[:-99] + bytes([sealed[-99] ^ 1]) + sealed[-98:], "damaged"),
    (swapped, "damaged"),
    (lambda sealed: sealed[:10] + b"\2" + sealed[11:], "format 2"),
    (lambda sealed: sealed[:11] + b"\x28\x08" + sealed[13:], "damaged"),
    (lambda sealed: resealed(sealed, lambda r: r[0] == backup.ABOUT and [r[0], "9.0", NOW, 99]), "9.0, which is newer"),
    (lambda sealed: resealed(sealed, lambda r: r == [backup.TABLE, "events"] and [r[0], "other"]), "not as"),
    (lambda sealed: resealed(sealed, lambda r: "ours.toml" in r and [*r[:2], "../up.toml", b""]), "unfit name"),
    (lambda sealed: with_config(sealed, "state_dir = 5"), "does not suit"),
    (lambda sealed: with_config(sealed, 'state_dir = "state"\ndevice_key = "../key"'), "first set that in"),
]


async def test_a_backup_that_is_not_whole_or_not_fit_changes_nothing(sealed, used, tmp_path):
    before = files_in(tmp_path)
    with pytest.raises(BackupError, match="passphrase is wrong"):
        put_back(sealed, used.path, PASSPHRASE.upper())
    for spoil, cause in SPOILT:
        with pytest.raises(BackupError, match=cause):
            put_back(spoil(sealed), used.path)
        assert files_in(tmp_path) == before


async def test_a_folder_in_use_is_refused(sealed, used):
    async with opened(used):
        with pytest.raises(BackupError, match="stop it first"):
            put_back(sealed, used.path)


async def test_what_was_there_is_set_aside(sealed, used):
    before = files_in(used.path.parent)
    done = put_back(sealed, used.path)
    assert len(done.set_aside) == 3
    again = put_back(sealed, used.path)
    assert [path.name for path in again.set_aside] == ["before-restore-20270115T080000Z-2"]
    assert set(before.values()) <= set(files_in(used.path.parent).values())


def test_a_unit_with_another_state_folder_keeps_its_configuration(old, sealed, tmp_path):
    (config := tmp_path / "dcu.toml").write_text(text := 'state_dir = "data"\ndevice_key = "keys/device"')
    done = put_back(sealed, config)
    assert config.read_text() == text
    assert (tmp_path / "dcu.toml.from-backup").read_bytes() == old.path.read_bytes()
    assert (tmp_path / "keys/device").read_bytes() == old.device_key.read_bytes()
    assert any("dcsap.tls.key is left out" in note for note in done.notes)


def test_the_backup_alone_does_not_choose_a_state_folder_elsewhere(sealed, tmp_path):
    with pytest.raises(BackupError, match="first write"):
        put_back(with_config(sealed, f'state_dir = "{tmp_path}/elsewhere"'), tmp_path / "etc/dcu.toml")
    assert not list(tmp_path.iterdir())


class PowerCut(BaseException):
    pass


async def test_after_a_power_cut_at_any_step_it_is_the_old_unit_or_the_new_or_says_so(sealed, used, tmp_path):
    def count(*_):
        if next(steps) == cut_at:
            shutil.copytree(tmp_path / "trial", folder)
            raise PowerCut

    outcomes = []
    for cut_at in itertools.count():
        steps, folder = itertools.count(), tmp_path / str(cut_at)
        shutil.rmtree(tmp_path / "trial", ignore_errors=True)
        shutil.copytree(used.path.parent, tmp_path / "trial")
        try:
            with mock.patch("os.fsync", count):
                put_back(sealed, tmp_path / "trial/dcu.toml")
            break
        except PowerCut:
            pass
        if (folder / "state/restoring").exists() and not (folder / "state/incoming").exists():
            with pytest.raises(StoreError, match="run dcu restore again"):
                open_database(folder / "state", Clock())
            outcomes.append("refused")
            put_back(sealed, folder / "dcu.toml")
        config = settings.load(folder / "dcu.toml")
        async with opened(config) as parts:
            is_new = len(parts.registry.listed()) == 40
            assert not parts.keyring.vault.unreadable
            assert bool(config.dcsap.tls) == is_new == (parts.keyring.counters.of(key_of(1)).last > 2**20)
        assert is_new == bool(list(folder.glob("state/before-restore-*/dcu.sqlite")))
        outcomes.append("new" if is_new else "old")
    assert set(outcomes) == {"old", "refused", "new"}


async def test_a_backup_that_fails_leaves_the_last_one(used, tmp_path):
    (target := tmp_path / "out/unit.backup").parent.mkdir()
    backup.save(used, target, PASSPHRASE, NOW)
    before = files_in(target.parent)
    overwrite(used, root_page(used, "chunks"))
    with pytest.raises(BackupError, match=r"is damaged.*restart the daemon"):
        backup.save(used, target, PASSPHRASE, NOW)
    assert files_in(target.parent) == before


@pytest.fixture
def service_folder():
    """Where another user can get to."""
    if os.geteuid():
        pytest.skip("needs root")
    with tempfile.TemporaryDirectory() as name:
        (folder := Path(name)).chmod(0o755)
        (folder / "state").mkdir()
        os.chown(folder / "state", SERVICE, SERVICE)
        yield folder


def test_root_leaves_the_state_and_the_secrets_to_the_service_user(sealed, service_folder):
    put_back(sealed, service_folder / "dcu.toml")
    backup.save(settings.load(service_folder / "dcu.toml"), service_folder / "again", PASSPHRASE, NOW)

    def rights(name):
        status = (service_folder / name).stat()
        return status.st_uid, status.st_gid, status.st_mode & 0o777

    assert {rights(path)[:2] for path in service_folder.glob("state/**/*")} == {(SERVICE, SERVICE)}
    assert rights("tls/dcu.key") == (SERVICE, SERVICE, 0o600)
    assert (rights("dcu.toml"), rights("tls")) == ((0, SERVICE, 0o640), (0, SERVICE, 0o750))
    assert os.geteuid() == 0


def test_root_does_not_write_where_the_service_users_link_leads(sealed, service_folder):
    (private := service_folder / "private").mkdir()
    (service_folder / "state/keys").symlink_to(private)
    with pytest.raises(BackupError, match="Permission denied"):
        put_back(with_config(sealed, 'state_dir = "state"\ndevice_key = "state/keys/k"'), service_folder / "dcu.toml")
    assert not list(private.iterdir())


def test_the_commands(old, tmp_path, capsys):
    def dcu(*arguments, passphrase=None):
        (tmp_path / "passphrase").write_bytes(passphrase or PASSPHRASE.encode())
        status = main([*map(str, arguments), "--passphrase-file", str(tmp_path / "passphrase")])
        return status, "".join(capsys.readouterr())

    file, from_notepad = tmp_path / "unit.backup", f"{PASSPHRASE} \r\n\r\n".encode("utf-16")
    assert "at least 12 characters" in dcu("backup", file, "--config", old.path, passphrase=b"short")[1]
    assert "is not a backup" in dcu("backup", old.path, "--config", old.path)[1]
    assert "meters 40, secrets 40" in dcu("backup", file, "--config", old.path)[1]
    assert "is whole" in dcu("restore", file, "--check", passphrase=from_notepad)[1]
    assert dcu("restore", file, "--check", passphrase=b"one\ntwo")[0] == 2
    assert dcu("restore", file, "--config", tmp_path / "new/dcu.toml", passphrase=b"wrong")[0] == 1
    assert not (tmp_path / "new").exists()
    assert dcu("restore", file, "--config", tmp_path / "new/dcu.toml")[0] == 0
    assert (tmp_path / "new/state/dcu.sqlite").exists()
