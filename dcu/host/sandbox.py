"""A folder that stands for the machine, and stand-ins for the commands that the verbs run on it."""

import json
import shutil
from collections.abc import Awaitable, Callable
from ipaddress import IPv4Interface
from pathlib import Path

from dcu.host.root.networkd import LASTING, VOLATILE
from dcu.host.system import Refused

FOLDER = "sandbox"
"""In the state folder."""

Command = Callable[[list[str]], Awaitable[str]]
"""Gets the words after the program's name, and gives its output. Raises Refused."""

# Addresses for documentation (RFC 5737). Nothing listens on them.
_AS_DELIVERED = {
    "wan": {"Address": "192.0.2.10/24", "Gateway": "192.0.2.1"},
    "lan": {"Address": "198.51.100.1/24"},
}
_LEASES = {
    "wan": {"Address": "192.0.2.100/24", "Gateway": "192.0.2.1"},
    "lan": {"Address": "198.51.100.100/24", "Gateway": "198.51.100.254"},
}


class Sandbox:
    def __init__(self, root: Path, on_reboot: Callable[[], None], interfaces: dict[str, str] | None = None) -> None:
        self.root = root
        self.on_reboot = on_reboot
        self.commands: dict[str, Command] = {
            "ip": self._ip,
            "networkctl": self._networkctl,
            "systemctl": self._systemctl,
        }
        """By the program's name. Other parts may add theirs."""
        self._ports = {interface: port for port, interface in (interfaces or {}).items()}
        self._ssh_is_off = root / "ssh-is-off"
        for folder in (VOLATILE, LASTING):
            (root / folder).mkdir(parents=True, exist_ok=True)
        self._links = self._load()

    async def run(self, *command: str) -> str:
        if command[0] not in self.commands:
            raise Refused(f"the sandbox has no {command[0]}")
        return await self.commands[command[0]](list(command[1:]))

    async def _systemctl(self, words: list[str]) -> str:
        match words:
            case ["show", *_, "ssh.socket"]:
                return "inactive" if self._ssh_is_off.exists() else "active"
            case ["enable", "--now", "ssh.service", *_]:
                self._ssh_is_off.unlink(missing_ok=True)
            case ["disable", "--now", "ssh.service", *_]:
                self._ssh_is_off.touch()
            case ["reboot"]:
                shutil.rmtree(self.root / "run")
                self.on_reboot()
            case _:
                raise Refused(f"the sandbox's systemctl has no {' '.join(words)}")
        return ""

    async def _networkctl(self, words: list[str]) -> str:
        if words == ["reload"]:
            self._links = self._load()
        return f"2 {words[-1]} ether routable configured" if words[-1] in self._links else ""

    async def _ip(self, words: list[str]) -> str:
        link = self._links[words[-1]]
        if "route" in words:
            return json.dumps([{"gateway": link["Gateway"]}] if "Gateway" in link else [])
        address = IPv4Interface(link["Address"])
        entry = {"local": str(address.ip), "prefixlen": address.network.prefixlen, "dynamic": "DHCP" in link}
        return json.dumps([{"addr_info": [entry | {"scope": "global"}]}])

    def _load(self) -> dict[str, dict[str, str]]:
        """As with networkd, the first file by name that matches an interface counts."""
        links = {interface: _AS_DELIVERED[port] for interface, port in self._ports.items()}
        paths = (path for folder in (VOLATILE, LASTING) for path in (self.root / folder).glob("*.network"))
        for path in sorted(paths, key=lambda path: path.name, reverse=True):
            keys = dict(line.split("=", 1) for line in path.read_text().splitlines() if "=" in line)
            if port := self._ports.get(keys.get("Name", "")):
                links[keys["Name"]] = keys | _LEASES[port] if "DHCP" in keys else keys
        return links
