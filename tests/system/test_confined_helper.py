"""The package's units leave the root helper room for each of its verbs."""

import pytest

from tests.support.appliance import CONFIG, DAEMON, Appliance
from tests.support.processes import eventually

pytestmark = pytest.mark.system

WITHOUT_A_CLOCK = {
    "/etc/default/chrony": 'DAEMON_OPTS="-F 1 -x"\n',
    "/etc/systemd/system/chrony.service.d/test.conf": "[Unit]\nConditionCapability=\n",
}


def test_time_network_ssh_and_reboot(machine, package):
    appliance = Appliance(machine.boot())
    for path, content in WITHOUT_A_CLOCK.items():
        machine.write(path, content)
    machine.run("sed", "-i", "/^pool/d", "/etc/chrony/chrony.conf")
    machine.run("ip", "link", "add", "wan0", "type", "veth", "peer", "name", "router")
    machine.run("ip", "link", "set", "router", "up")
    machine.write("/etc/systemd/network/50-wan.network", "[Match]\nName=wan0\n[Network]\nAddress=192.0.2.10/24\n")
    appliance.install(package)
    machine.run("sed", "-i", 's/^# wan = .*/wan = "wan0"/', CONFIG)
    machine.systemctl("start", "chrony", "systemd-networkd")
    appliance.commission()

    def host(*arguments):
        return appliance.dcu("host", *arguments, "--config", CONFIG)

    machine.systemctl("restart", "chrony")  # which replaces its folder in /run
    host("ntp", "127.0.0.1:4059")
    host("sync")
    eventually(lambda: "synchronised with 127.0.0.1" in host("status"))

    host("wan", "static", "192.0.2.20", "255.255.255.0", "192.0.2.1")
    eventually(lambda: "192.0.2.20/24" in machine.run("ip", "address", "show", "wan0").stdout)
    eventually(lambda: "undone in" in host("status"))
    host("confirm", "wan")
    assert "192.0.2.20" in machine.read("/etc/systemd/network/05-dcu-wan.network")

    for switch, states in (("0", ("disabled", "inactive")), ("1", ("enabled", "active"))):
        host("services", f"ssh={switch}")
        assert (appliance.show("UnitFileState", "ssh"), appliance.show("ActiveState", "ssh")) == states

    machine.run("dcu", "action", "dcu", "restart", check=False)  # the machine may take the client down with it
    eventually(lambda: not machine.is_on)
    machine.cut_power()
    machine.boot()
    assert appliance.show("ActiveState", DAEMON) == "active"
    assert not [text for priority, text in appliance.journal() if priority <= 3]
