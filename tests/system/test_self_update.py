"""The installed package updates itself on a head-end's order, while it has meters and data."""

import json

import pytest

from tests.support.appliance import CIPHERED, CONFIG, DAEMON, LAB, STATE, build
from tests.support.debian import output
from tests.support.processes import eventually

pytestmark = pytest.mark.system

FIRMWARE = "40101/0-100:0.0.1"
UPDATE_FOLDER = "/var/lib/dcu-gateway-update"
RUINS_THE_DATA = f"""
import sqlite3, sys
if "serve" in sys.argv:
    sqlite3.connect("{STATE}/dcu.sqlite").executescript("DROP TABLE meters; PRAGMA user_version = 999")
    open("{STATE}/device.key", "w").close()
"""
FAILS = '    sys.exit("the migration has failed")\n'
HANGS = f'    open("{STATE}/hanging", "w").close()\n    __import__("signal").pause()\n'


@pytest.fixture
def unit(appliance):
    """In service, and trusting our key."""
    machine = appliance.machine
    appliance.dcu("bundle", "keygen", "/root/signing.key")
    machine.write("/etc/dcu-gateway/update-keys/signing.pub", machine.read("/root/signing.pub"))
    appliance.commission('[update]\ntrial = "2s"')
    appliance.does_its_main_job()
    return appliance


def spoilt(package, code):
    """With this run before anything else."""
    tree = package.with_name("tree")
    output("dpkg-deb", "--raw-extract", package, tree)
    with (tree / "usr/lib/python3/dist-packages/dcu/__init__.py").open("a") as file:
        file.write(code)
    output("dpkg-deb", "--root-owner-group", "--build", tree, package)
    return package


def order(unit, package, key="/root/signing.key"):
    """Returns when the bundle has been fetched."""
    unit.machine.write("/srv/www/new.deb", package.read_bytes())
    unit.dcu("bundle", "build", "/srv/www/new.deb", "--key", key, "--output", "/srv/www/new.tgz")
    with unit.web_server() as address:
        unit.dcu("action", "dcu", f"{FIRMWARE}/1", f"text:{address}/new.tgz")
        eventually(lambda: read(unit, 6) not in (1, 2))


def read(unit, attribute):
    return (unit.ask("get", "dcu", f"{FIRMWARE}/{attribute}") or {}).get("value")


def outcome(unit):
    """The status and the version that a head-end reads, and the words for it, once the update is over."""

    def is_over():
        now = unit.ask("bundle", "status", "--config", CONFIG)
        return now and not now["running"] and unit.show("ActiveState", "dcu-gateway-update") == "inactive" and now

    text = eventually(is_over)["text"]
    return read(unit, 6), read(unit, 2), text


def assert_whole(unit, version, ids, rows, configuration):
    machine = unit.machine
    assert machine.run("dpkg", "--list", "dcu-gateway").stdout.splitlines()[-1].split()[:3:2] == ["ii", version]
    assert machine.run("dpkg", "--verify", "dcu-gateway").stdout.split()[2:] == [CONFIG]
    assert machine.read(CONFIG) == configuration
    assert machine.run("stat", "--format=%U:%G %a", CONFIG).stdout == "root:dcu 640\n"
    assert not machine.exists(f"{UPDATE_FOLDER}/work")
    assert unit.rows(CIPHERED)[: len(rows)] == rows
    unit.does_its_main_job()  # so the keys are there, and the ciphering meter takes our frame counters
    assert unit.meters() == ids


def holdings(unit):
    return unit.meters(), unit.rows(CIPHERED), unit.machine.read(CONFIG)


def test_a_signed_bundle_is_installed_a_broken_one_is_rolled_back_and_a_purge_leaves_nothing(unit, tmp_path):
    before, newer = holdings(unit), build("1.1.0", tmp_path)

    unit.dcu("bundle", "keygen", "/root/stranger.key")
    order(unit, newer, key="/root/stranger.key")
    assert outcome(unit)[:2] == (-5, "1.0.0")

    order(unit, newer)
    assert outcome(unit)[:2] == (0, "1.1.0")
    assert_whole(unit, "1.1.0", *before)

    # After a rollback, a ciphered association that the meter still held would be left three minutes to time out.
    unit.dcu("lab", "--state", LAB, "power", "off", CIPHERED)
    order(unit, spoilt(build("1.2.0", tmp_path), RUINS_THE_DATA + FAILS))
    status, version, text = outcome(unit)
    unit.dcu("lab", "--state", LAB, "power", "on", CIPHERED)
    assert (status, version) == (-2, "1.1.0")
    assert "rolled back to version 1.1.0" in text
    assert "the migration has failed" in [text for _, text in unit.journal()]
    assert_whole(unit, "1.1.0", *before)

    unit.dpkg("--remove", "dcu-gateway")
    assert unit.machine.exists(f"{STATE}/dcu.sqlite")
    unit.machine.run("rm", "-r", "/etc/dcu-gateway/update-keys")
    unit.dpkg("--purge", "dcu-gateway")
    assert unit.leftovers() == []


def test_an_update_that_a_power_cut_ends_in_its_migration_is_rolled_back_at_boot(unit, tmp_path):
    machine, before = unit.machine, holdings(unit)
    order(unit, spoilt(build("1.1.0", tmp_path), RUINS_THE_DATA + HANGS))
    eventually(lambda: machine.exists(f"{STATE}/hanging"))
    assert json.loads(machine.read(f"{UPDATE_FOLDER}/journal.json"))["step"] == "trial"

    machine.cut_power()
    machine.boot()

    status, version, text = outcome(unit)
    assert (status, version) == (-2, "1.0.0")
    assert "power failure" in text
    assert unit.show("NRestarts", DAEMON) == "0"
    assert_whole(unit, "1.0.0", *before)
