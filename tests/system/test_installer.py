"""The installer against real dpkg and systemd, with packages that go wrong in the worst places."""

import json
import shutil

import pytest

from dcu.host.update import bundle, signing
from tests.support.appliance import CONFIG, STATE, build
from tests.support.debian import output
from tests.support.processes import eventually
from tests.support.updates import KEY

pytestmark = pytest.mark.system

FOLDER, TRUSTED = "/var/lib/dcu-gateway-update", "/etc/dcu-gateway/update-keys/release.pub"
CODE = "usr/lib/python3/dist-packages/dcu"
FAILS = "#!/bin/sh\nexit 1\n"


@pytest.fixture
def unit(appliance):
    appliance.machine.write(TRUSTED, signing.public_bytes(KEY.public_key()))
    return appliance


@pytest.fixture
def offer(unit, tmp_path):
    """Puts a bundle of version 2.0 on the unit, with the given files replaced, or removed for None."""

    def offer(changes):
        tree, package = tmp_path / "tree", build("2.0", tmp_path)
        output("dpkg-deb", "--raw-extract", package, tree)
        for name, text in changes.items():
            (tree / name).unlink(missing_ok=True)
            if text is not None:
                (tree / name).write_text(text)
                (tree / name).chmod(0o755 if text.startswith("#!") else 0o644)
        output("dpkg-deb", "-Zgzip", "--root-owner-group", "--build", tree, package)
        shutil.rmtree(tree)
        with (tmp_path / "new.tgz").open("wb") as file:
            bundle.write(file, bundle.describe(package, "generic"), package.read_bytes(), KEY)
        unit.machine.write("/root/new.tgz", (tmp_path / "new.tgz").read_bytes())

    return offer


def set_trial(unit, length):
    """The root helper reads this anew for each update."""
    unit.machine.run("tee", "--append", CONFIG, input=f'\n[update]\ntrial = "{length}"\n')


def install(unit, *options):
    return unit.machine.run("dcu", "bundle", "install", "--config", CONFIG, "/root/new.tgz", *options, check=False)


def check_rolled_back(unit, words):
    machine = unit.machine
    now = eventually(lambda: unit.ask("bundle", "status", "--config", CONFIG))
    assert (now["version"], now["status"]) == ("1.0.0", "failed")
    assert words in now["text"] and now["text"].endswith("rolled back to version 1.0.0")
    eventually(lambda: not machine.exists(f"{FOLDER}/work"))
    assert machine.run("dpkg", "--verify", "dcu-gateway").stdout.split()[2:] in ([], [CONFIG])
    assert machine.run("dpkg", "--audit").stdout == ""
    assert machine.run("find", STATE, "!", "-user", "dcu").stdout == ""
    assert not machine.exists("/etc/systemd/system/dcu-gateway-rollback.service")


def test_a_package_whose_every_part_is_broken_and_then_a_good_one_keep_the_edited_configuration(unit, offer):
    set_trial(unit, "3s")
    edited = unit.machine.read(CONFIG)
    scripts = dict.fromkeys(["DEBIAN/postinst", "DEBIAN/prerm", "DEBIAN/postrm"], FAILS)
    offer(scripts | {f"{CODE}/files.py": "(", "lib/systemd/system/dcu-gateway.service": None})
    assert install(unit).returncode == 1
    check_rolled_back(unit, "dpkg failed")

    offer({CONFIG[1:]: "# another default\n"})
    assert "success (0): version 2.0" in install(unit).stdout
    assert unit.machine.read(CONFIG) == edited
    assert unit.machine.run("stat", "--format=%U:%G %a", CONFIG).stdout == "root:dcu 640\n"


def test_a_configuration_that_was_never_edited_goes_back_with_its_package(unit, offer):
    shipped = unit.machine.read(CONFIG)
    offer({CONFIG[1:]: "new_setting = true\n"})
    assert install(unit).returncode == 1
    check_rolled_back(unit, "did not start")
    assert unit.machine.read(CONFIG) == shipped


@pytest.mark.parametrize("script", ["preinst", "postinst"])
def test_a_power_cut_inside_dpkg_with_a_package_that_has_no_rollback_of_its_own(unit, offer, script):
    machine = unit.machine
    units = [f"lib/systemd/system/dcu-gateway{name}.service" for name in ("", "-rollback", "-update")]
    stalls = f"#!/bin/sh\necho junk >{STATE}/dcu.sqlite\ntouch /root/reached\nsleep 1000\n"
    offer({f"DEBIAN/{script}": stalls, f"{CODE}/host/update/installer.py": "(", **dict.fromkeys(units)})
    install(unit, "--no-wait")
    eventually(lambda: machine.exists("/root/reached"))

    machine.cut_power()
    machine.boot()

    check_rolled_back(unit, "cut off")


def test_an_installer_that_is_killed_in_the_trial_rolls_back(unit, offer):
    machine = unit.machine
    set_trial(unit, "1h")
    offer({})
    install(unit, "--no-wait")
    eventually(lambda: machine.exists(f"{FOLDER}/work/greeting"))

    machine.systemctl("kill", "--signal=KILL", "dcu-gateway-update.service")

    eventually(lambda: json.loads(machine.read(f"{FOLDER}/journal.json"))["step"] == "failed")
    check_rolled_back(unit, "cut off")


def test_a_key_that_the_service_user_owns_is_not_trusted(unit, offer):
    offer({})
    unit.machine.run("chown", "dcu", TRUSTED)
    assert f"others than root can change {TRUSTED}" in install(unit).stderr
    assert unit.dcu("--version") == "dcu-gateway 1.0.0\n"
