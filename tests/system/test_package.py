"""The package, from its build to its purge, on a Debian 12 that has only what it depends on."""

import json
import os
import re
import subprocess

import pytest

from dcu import __version__
from dcu.lab import images
from tests.support.appliance import (
    CIPHERED,
    CONFIG,
    DAEMON,
    HELPER,
    PLAIN,
    SERVE,
    SOCKET,
    STATE,
    SUBSTATION,
    Appliance,
    build,
)
from tests.support.debian import output
from tests.support.machine import SOURCE
from tests.support.processes import eventually

pytestmark = pytest.mark.system


def test_make_deb_gives_a_package_that_lintian_has_nothing_against(tmp_path):
    for part in ("Makefile", "README.md", "config", "dcu", "docs", "packaging", "plc", "webui"):
        output("cp", "--recursive", SOURCE / part, tmp_path)
    output("make", "deb", cwd=tmp_path, umask=0o077)

    [package] = (tmp_path / "dist").iterdir()
    assert package.name == f"dcu-gateway_{__version__}_all.deb"
    verdict = subprocess.run(["lintian", "--allow-root", package], capture_output=True, text=True, check=False)
    assert (verdict.returncode, verdict.stdout) == (0, "")


def test_the_same_source_gives_the_same_package(package, tmp_path):
    assert build("1.0.0", tmp_path).read_bytes() == package.read_bytes()


def test_installing_starts_the_daemon_and_leaves_the_machine_as_it_was(bare, package):
    appliance = Appliance(bare.boot())
    settings = "find /etc/chrony /etc/systemd/network /run/systemd/network -type f | sort | xargs md5sum; ip address"
    before = bare.run("sh", "-c", settings).stdout

    appliance.install(package)

    assert appliance.dcu("--version") == "dcu-gateway 1.0.0\n"
    assert (appliance.show("ActiveState"), appliance.show("StatusText")) == ("active", "DCSAP on 127.0.0.1:16000")
    assert appliance.ask("meters") == []
    owners = bare.run("stat", "--format=%U:%G %a", f"/proc/{appliance.show('MainPID')}", CONFIG, STATE).stdout
    assert owners.splitlines() == ["dcu:dcu 555", "root:dcu 640", "dcu:dcu 700"]
    assert set(bare.run("id", "-Gn", "dcu").stdout.split()) == {"dcu", "dialout", "input", "gpio"}
    assert bare.exists("/usr/share/man/man1/dcu.1.gz")
    assert bare.run("sh", "-c", settings).stdout == before
    assert bare.systemctl("is-enabled", "systemd-networkd", check=False) == "disabled"

    bare.cut_power()
    bare.boot()
    assert appliance.show("ActiveState") == "active"
    assert bare.systemctl("is-system-running") == "running"


def test_the_main_job_and_then_an_upgrade_a_removal_and_a_purge(appliance, tmp_path):
    machine = appliance.machine
    appliance.commission()
    appliance.does_its_main_job()
    ids, configuration, first = appliance.meters(), machine.read(CONFIG), appliance.show("MainPID")
    assert not [text for priority, text in appliance.journal() if priority <= 3]

    appliance.install(newer := build("1.1.0", tmp_path))
    assert appliance.show("MainPID") not in (first, "0")
    assert "version 1.1.0 is ready: DCSAP on 127.0.0.1:16000" in [text for _, text in appliance.journal()]
    assert machine.read(CONFIG) == configuration
    eventually(lambda: appliance.meters() == ids)

    appliance.dpkg("--remove", "dcu-gateway")
    assert {appliance.show("ActiveState", unit) for unit in (DAEMON, HELPER, SOCKET)} == {"inactive"}
    assert not any(machine.exists(f"/usr/lib/python3/dist-packages/{name}") for name in ("dcu", "webui"))
    assert machine.read(CONFIG) == configuration

    appliance.install(newer)
    appliance.does_its_main_job()
    assert appliance.meters() == ids

    appliance.dpkg("--purge", "dcu-gateway")
    assert appliance.leftovers() == []
    assert "dcu" not in machine.run("dpkg-statoverride", "--list").stdout


def test_an_upgrade_does_not_start_a_daemon_that_was_switched_off(appliance, tmp_path):
    appliance.machine.systemctl("disable", "--now", DAEMON)

    appliance.install(build("1.1.0", tmp_path))

    assert (appliance.show("UnitFileState"), appliance.show("ActiveState")) == ("disabled", "inactive")


def test_byte_code_that_is_written_during_an_upgrade_does_not_outlast_it(bare, package, tmp_path):
    appliance, cache = Appliance(bare.boot(systemd=False)), "/usr/lib/python3/dist-packages/dcu/__pycache__"
    appliance.install(package)
    bare.run("cp", "--recursive", cache, "/root")
    bare.write("/root/new.deb", build("1.1.0", tmp_path).read_bytes())

    appliance.dpkg("--unpack", "/root/new.deb")
    bare.run("cp", "--recursive", "--no-target-directory", "/root/__pycache__", cache)
    appliance.dpkg("--configure", "dcu-gateway")

    assert appliance.dcu("--version") == "dcu-gateway 1.1.0\n"


def test_the_main_job_where_systemd_is_not_running(bare, package):
    """As when an image is built. make test-arm64 runs this one."""
    appliance = Appliance(bare.boot(systemd=False))
    appliance.install(package)
    assert bare.systemctl("is-enabled", DAEMON, SOCKET).split() == ["enabled", "enabled"]
    if os.environ.get("DCU_TEST_ARCHITECTURE") == "arm64":
        assert bare.run("python3", "-c", "import os; print(os.uname().machine)").stdout == "aarch64\n"
    appliance.configure()

    with bare.started(*SUBSTATION):
        eventually(appliance.lab)
        with bare.started(*SERVE, user="dcu") as daemon:
            daemon.port_when_ready()
            appliance.import_keys()
            appliance.does_its_main_job()

    assert daemon.returncode == 0


def test_systemd_finds_the_units_sound_and_confined(appliance):
    machine = appliance.machine
    units = [path for path in machine.run("dpkg", "-L", "dcu-gateway").stdout.split() if "/systemd/system/" in path]
    assert len(units) == 5

    # There is no man here, and the test above looks for the page.
    verdict = machine.run("systemd-analyze", "verify", "--man=no", *units)
    assert verdict.stdout + verdict.stderr == ""

    for unit in (DAEMON, HELPER):
        report = machine.run("systemd-analyze", "security", unit).stdout
        assert float(re.search(r"Overall exposure level for \S+ ([\d.]+)", report)[1]) <= 2.5, report


def test_meters_get_firmware_from_a_web_server(appliance):
    appliance.commission()
    appliance.does_its_main_job()
    appliance.machine.write("/srv/www/meter.bin", images.make(b"9.9", 2048))

    with appliance.web_server() as address:
        image = f"{address}/meter.bin", "--version", "9.9"
        appliance.dcu("firmware", "start", "--config", CONFIG, *image, PLAIN, CIPHERED, "--watch", user="dcu")

    assert {meter["name"] for meter in appliance.ask("meters") if meter["firmware"] == "9.9"} == {PLAIN, CIPHERED}


def test_the_web_ui_on_debians_libraries(appliance):
    machine = appliance.machine
    assert "no administrator" in appliance.dcu("doctor", check=False)
    appliance.commission()
    eventually(lambda: PLAIN in appliance.meters())
    machine.systemctl("stop", DAEMON)
    appliance.dcu("user", "add", "ola", input="correct horse battery\n")
    machine.systemctl("start", DAEMON)
    token = appliance.dcu("user", "tokens", "add", "ola", "test").strip()

    visitor = (SOURCE / "tests/system/visitor.py").read_text()
    seen = json.loads(
        machine.run(
            "python3", "-", f"{STATE}/web.pem", "ola", "correct horse battery", token, PLAIN, input=visitor
        ).stdout
    )

    assert {"/", f"/meters/{PLAIN}", "/settings/access", "/api/account", "/healthz"} <= seen.keys()
    assert {path: status for path, status in seen.items() if status != 200} == {}
    assert "it has an administrator" in appliance.dcu("doctor", check=False)
    assert machine.run("stat", "--format=%U %a", f"{STATE}/web.pem").stdout == "dcu 600\n"
    assert not [text for priority, text in appliance.journal() if priority <= 3]


def test_tls_as_the_manual_sets_it_up(appliance):
    machine = appliance.machine
    for command in (
        "dcu tls request DCU-0042 --host 127.0.0.1",
        "chgrp dcu tls/dcu.key && chmod g+r tls/dcu.key",
        "dcu tls test-ca && dcu tls sign tls/dcu.csr && dcu tls client hes",
    ):
        machine.run("sh", "-c", f"cd /etc/dcu-gateway && {command}")
    appliance.commission('[dcsap.tls]\ncrl = "tls/crl.pem"')

    tls = "--ca", "/etc/dcu-gateway/tls/ca.pem", "--cert", "/etc/dcu-gateway/tls/hes.pem"
    eventually(lambda: PLAIN in appliance.meters())
    assert appliance.dcu("get", *tls, PLAIN, "1.8.0").endswith(" Wh\n")
