"""dcu bundle, as its users run it."""

import json
import random

import pytest

from dcu.cli.main import main
from dcu.host.update.stand_in import COMMAND, write_package
from tests.support.processes import BIN, started

CONFIGURATION = """state_dir = "state"
[dcsap]
listen = "127.0.0.1:0"
[modem]
kind = "none"
[host]
mode = "{mode}"
[update]
trial = "1s"
max_megabytes = 1
"""


@pytest.fixture
def dcu(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    write_package(tmp_path / "a.deb", "98.0", {COMMAND: random.Random(1).randbytes(600_000)})
    (tmp_path / "dcu.toml").write_text(CONFIGURATION.format(mode="sandbox"))

    def dcu(line, status=0):
        code = main(["bundle", *line.split()])
        output = "".join(capsys.readouterr())
        assert code == status, output
        return output

    return dcu


def test_making_and_checking_a_bundle(dcu, tmp_path):
    fingerprint = dcu("keygen signing.key").split("key ")[-1][:16]
    assert (tmp_path / "signing.key").stat().st_mode & 0o777 == 0o600
    assert "is there already" in dcu("keygen signing.key", 2)
    dcu("keygen other.key")

    dcu("build a.deb --key signing.key --model board-b")
    name = "dcu-gateway_98.0_board-b.tgz"
    dcu("build a.deb --key signing.key --model board-b -o again.tgz")
    assert (tmp_path / name).read_bytes() == (tmp_path / "again.tgz").read_bytes()

    assert "not checked" in dcu(f"inspect {name}")
    assert f"good, by key {fingerprint}" in dcu(f"verify {name} --key other.pub --key signing.pub")
    assert "not signed with a trusted key" in dcu(f"verify {name} --key other.pub", 1)
    assert "nothing.pub: cannot read it" in dcu(f"verify {name} --key nothing.pub", 1)
    assert "this is generic" in dcu(f"verify {name} --config dcu.toml", 1)
    assert "no .tgz" in dcu("inspect a.deb", 1)
    assert "No such file" in dcu("inspect nothing.tgz", 2)
    assert "not a Debian package" in dcu(f"build {name} --key signing.key", 1)
    assert "not an Ed25519 private key" in dcu("build a.deb --key signing.pub", 2)
    assert "would be overwritten" in dcu("build a.deb --key signing.key -o signing.key", 2)


def test_a_key_with_a_passphrase(dcu, monkeypatch):
    monkeypatch.setenv("DCU_BUNDLE_PASSPHRASE", "right")
    dcu("keygen signing.key --encrypt")
    dcu("build a.deb --key signing.key")
    monkeypatch.setenv("DCU_BUNDLE_PASSPHRASE", "wrong")
    assert "the passphrase is wrong" in dcu("build a.deb --key signing.key", 2)
    monkeypatch.delenv("DCU_BUNDLE_PASSPHRASE")
    assert "needs a passphrase" in dcu("build a.deb --key signing.key", 2)


def test_no_real_unit_is_made_to_trust_the_samples(dcu, tmp_path):
    (tmp_path / "dcu.toml").write_text(CONFIGURATION.format(mode="helper"))
    assert "for a sandbox" in dcu("samples --config dcu.toml samples", 2)
    assert not (tmp_path / "update-keys").exists()


def test_installing_on_a_running_daemon(dcu, tmp_path):
    at = "--config dcu.toml"
    assert "no daemon answers" in dcu(f"status {at}", 3)
    dcu(f"samples {at} samples")
    dcu("keygen update-keys/ours.key")
    dcu("build a.deb --key update-keys/ours.key -o good.tgz")
    (tmp_path / "large.tgz").write_bytes(bytes(2**20 + 1))

    with started(BIN / "dcu", "serve", "--config", "dcu.toml") as daemon:
        daemon.port_when_ready()
        assert "there has been no update" in dcu(f"status {at}")
        assert "no update is running" in dcu(f"abort {at}", 1)
        assert "larger than the limit" in dcu(f"install {at} large.tgz", 1)
        assert "bad checksum (-5)" in dcu(f"install {at} samples/forged.tgz", 1)
        assert "invalid url (-4)" in dcu(f"install {at} ftp://127.0.0.1/a", 1)
        assert "success (0): version 98.0 is installed" in dcu(f"install {at} good.tgz")
        now = json.loads(dcu(f"status {at} --json"))
        assert (now["version"], now["update_id"], now["percent"], now["running"]) == ("98.0", 3, 100, False)
