"""Backup, restore, damage and the doctor, with the installed package, its user and its units."""

import json

import pytest

from tests.support.appliance import CIPHERED, CONFIG, DAEMON, LAB, SOCKET, STATE
from tests.support.processes import eventually

pytestmark = pytest.mark.system

PASSPHRASE = "--passphrase-file", "/root/passphrase"


@pytest.fixture(autouse=True)
def with_chrony(appliance):
    """Without the right to set the clock its unit is skipped, unless it is told to leave the clock alone."""
    appliance.machine.run("sed", "--in-place", "/^pool /d", "/etc/chrony/chrony.conf")
    appliance.machine.write("/etc/default/chrony", 'DAEMON_OPTS="-F 1 -x"\n')
    appliance.override("[Unit]", "ConditionCapability=", unit="chrony.service")
    appliance.machine.systemctl("start", "chrony.service")


def problems(appliance):
    result = appliance.machine.run("dcu", "doctor", "--json", check=False)
    found = [
        (each["check"], each["fix"]) for each in json.loads(result.stdout)["findings"] if each["level"] == "problem"
    ]
    assert result.returncode == bool(found)
    return found


def test_root_restores_a_unit_that_the_service_user_runs_and_damage_is_survived(appliance):
    machine = appliance.machine
    delivered = machine.read(CONFIG)
    appliance.commission()
    eventually(lambda: appliance.meters().keys() == appliance.lab().keys())
    ids = appliance.meters()
    machine.write("/root/passphrase", "correct horse battery\n")
    appliance.dcu("backup", "/root/unit.backup", *PASSPHRASE)
    assert "stop it first" in machine.run("dcu", "restore", "/root/unit.backup", *PASSPHRASE, check=False).stderr

    machine.systemctl("stop", DAEMON)
    machine.run("rm", "--recursive", STATE)
    machine.run("tee", CONFIG, input=delivered)
    appliance.dcu("restore", "/root/unit.backup", *PASSPHRASE)
    assert set(machine.run("find", STATE, "-printf", "%u:%g\n").stdout.split()) == {"dcu:dcu"}
    assert machine.run("stat", "--format=%U:%G %a", CONFIG).stdout == "root:dcu 640\n"
    for state in ("off", "on"):  # or it would hold the old unit's association for three minutes
        appliance.dcu("lab", "--state", LAB, "power", state, CIPHERED)
    machine.systemctl("start", DAEMON)
    eventually(lambda: appliance.meters() == ids)
    eventually(lambda: appliance.ask("get", CIPHERED, "clock"))
    eventually(lambda: not problems(appliance))

    machine.systemctl("stop", DAEMON)
    machine.run("dd", "if=/dev/zero", f"of={STATE}/dcu.sqlite", "bs=4096", "count=1", "conv=notrunc")
    machine.systemctl("start", DAEMON)
    eventually(lambda: appliance.meters() == ids)
    assert any(priority == 3 and "is damaged" in text for priority, text in appliance.journal())
    eventually(lambda: [check for check, _ in problems(appliance)] == ["database", "daemon"])


def test_what_the_doctor_prescribes_cures(appliance):
    machine = appliance.machine
    assert problems(appliance) == []
    machine.systemctl("disable", "--now", "chrony.service", SOCKET)
    machine.run("chown", "root:root", f"{STATE}/dcu.lock")

    found = problems(appliance)

    assert {check for check, _ in found} == {"rights", "root helper", "units"}
    for _, fix in found:
        machine.run("sh", "-ec", fix.partition("; see ")[0])
    [chrony, unit] = problems(appliance)
    assert "enable --now chrony" in chrony[1]
    machine.run("sh", "-ec", unit[1].rpartition("; ")[2])
    assert problems(appliance) == []
