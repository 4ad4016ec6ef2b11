"""The Debian package on a throw-away machine, as an operator handles it."""

import contextlib
import csv
import json
import re
import sys

from tests.support.debian import output
from tests.support.machine import SOURCE
from tests.support.processes import eventually

DAEMON, HELPER, SOCKET = "dcu-gateway.service", "dcu-gateway-helper.service", "dcu-gateway-helper.socket"
CONFIG, STATE, LAB = "/etc/dcu-gateway/dcu.toml", "/var/lib/dcu-gateway", "/srv/lab"
PLAIN, CIPHERED = "SAG2030000001", "LAB2030000002"
SERVE = "dcu", "serve", "--config", CONFIG
SUBSTATION = "env", "-C", "/src", "python3", "-B", "-m", "tests.system.substation", LAB, "4059"
USUAL_REMARK = re.compile("Created symlink|Removed|.* is a disabled or a static unit")


def build(version, folder):
    output(sys.executable, SOURCE / "packaging/build_deb.py", "--version", version, "--output", folder)
    return folder / f"dcu-gateway_{version}_all.deb"


def dependencies(package):
    return [re.match(r" *([^ :]+)", one)[1] for one in output("dpkg-deb", "-f", package, "Depends").strip().split(",")]


class Appliance:
    def __init__(self, machine):
        self.machine = machine

    def install(self, package):
        self.machine.write(f"/root/{package.name}", package.read_bytes())
        self.dpkg("--install", f"/root/{package.name}")

    def dpkg(self, *arguments):
        remarks = self.machine.run("dpkg", *arguments).stderr.splitlines()
        assert all(map(USUAL_REMARK.match, remarks)), remarks

    def leftovers(self):
        return self.machine.run("find", "/etc", "/run", "/usr", "/var", "-name", "*dcu-gateway*").stdout.split()

    def dcu(self, *arguments, **options):
        """The installed command."""
        return self.machine.run("dcu", *arguments, **options).stdout

    def ask(self, *arguments):
        """None while that fails."""
        return json.loads(self.dcu(*arguments, "--json", check=False) or "null")

    def show(self, name, unit=DAEMON):
        return self.machine.systemctl("show", "--value", f"--property={name}", unit)

    def override(self, *lines, unit=DAEMON):
        self.machine.write(f"/etc/systemd/system/{unit}.d/test.conf", "\n".join(["[Service]", *lines, ""]))
        self.machine.systemctl("daemon-reload")

    def journal(self, unit=DAEMON):
        """Pairs of priority and text, of what the unit's own processes said."""
        self.machine.run("journalctl", "--sync")
        entries = self.machine.run("journalctl", "--all", "--output=json", f"_SYSTEMD_UNIT={unit}").stdout
        return [(int(entry["PRIORITY"]), entry["MESSAGE"]) for entry in map(json.loads, entries.splitlines())]

    def configure(self, more=""):
        """For the simulated substation."""
        text = self.machine.read(CONFIG).replace('kind = "none"', f'kind = "prime"\nport = "{LAB}/modem"')
        text = text.replace('"UTC"', '"Europe/Warsaw"') + f'\n[[wired]]\nurl = "tcp://127.0.0.1:4059"\n{more}\n'
        self.machine.run("tee", CONFIG, input=text)
        assert "is valid" in self.dcu("check-config", CONFIG, user="dcu")

    def commission(self, more=""):
        """Under systemd, with a substation that is there again after each boot."""
        unit = f"[Service]\nExecStart={' '.join(SUBSTATION)}\n[Install]\nWantedBy=multi-user.target\n"
        self.machine.write("/etc/systemd/system/substation.service", unit)
        self.machine.systemctl("enable", "--now", "substation.service")
        self.configure(more)
        eventually(self.lab)
        self.machine.systemctl("restart", DAEMON)
        self.import_keys()

    def import_keys(self):
        self.dcu("keys", "import", "--config", CONFIG, f"{LAB}/keys.csv", user="dcu")

    @contextlib.contextmanager
    def web_server(self):
        """Gives the address at which /srv/www is served."""
        with self.machine.started("python3", "-m", "http.server", "-b", "127.0.0.1", "-d", "/srv/www", "8080"):
            eventually(lambda: "127.0.0.1:8080" in self.machine.run("ss", "-ltn").stdout)
            yield "http://127.0.0.1:8080"

    def lab(self):
        """What the meters' own displays show."""
        return {meter["name"]: meter for meter in self.ask("lab", "--state", LAB, "status") or []}

    def meters(self):
        """The device ids of those that are present."""
        return {meter["name"]: meter["device_id"] for meter in self.ask("meters") or [] if meter["present"]}

    def rows(self, meter):
        """Of the load profile, in the database."""
        return list(csv.DictReader(self.dcu("export", "--config", CONFIG, "--meter", meter, user="dcu").splitlines()))

    def does_its_main_job(self):
        """Meters register, their profiles are collected, and a DCSAP client reads them and switches a relay."""
        eventually(lambda: self.meters().keys() == self.lab().keys())
        for meter in (PLAIN, CIPHERED):
            hours = eventually(lambda meter=meter: self.ask("get", meter, "load-profile", "--from", "6h"))["rows"]
            assert len(hours) >= 5
            for order, state in (("disconnect", "disconnected"), ("reconnect", "connected")):
                self.dcu("action", meter, order)
                assert self.lab()[meter]["relay"] == state
        eventually(lambda: len(self.rows(CIPHERED)) >= 23)
