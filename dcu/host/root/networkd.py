"""The root helper's verbs for the WAN and the LAN port.

A change goes on trial in /run, under a name that networkd prefers, and reaches /etc only when it is confirmed. So a
power cut undoes it by itself. The trial's file names its deadline, so a helper that starts anew still keeps it.
"""

import asyncio
import json
import logging
import re
from collections.abc import Callable
from ipaddress import IPv4Address, IPv4Interface
from pathlib import Path
from typing import Any, NamedTuple

from dcu.config.host import PORTS, HostSettings
from dcu.files import write_whole
from dcu.host import addressing
from dcu.host.addressing import DHCP, Address
from dcu.host.system import Refused, System, Verb
from dcu.tasks import wait_at_most

log = logging.getLogger(__name__)

VOLATILE, LASTING = "run/systemd/network", "etc/systemd/network"

_METRICS = {"wan": 512, "lan": 4096}  # if both have a gateway, the WAN's is used
_HEADING = "# dcu-gateway writes this file: "
_TRIAL = re.compile(r"# On trial from (\d+) until (\d+) s after boot\.\n")
_TO_SETTLE, _LOOK_AGAIN, _RETRY = 10.0, 0.25, 10.0


class PortStatus(NamedTuple):
    setting: str
    """Empty for a port that has no address, and that we have never set."""
    lease: str
    addresses: list[str]
    seconds_left: float | None
    """Of a trial."""


class Networkd:
    def __init__(self, system: System, settings: Callable[[], HostSettings]) -> None:
        self._system = system
        self._settings = settings
        self._loop = asyncio.get_running_loop()
        self._busy = asyncio.Lock()
        self._news = asyncio.Event()
        self.verbs: dict[str, Verb] = {
            "network-status": self._status,
            "network-check": self._check,
            "network-try": self._try,
            "network-confirm": self._confirm,
        }

    async def undo_when_due(self) -> None:
        while True:
            self._news.clear()
            async with self._busy:
                waits = [wait for port in PORTS if (wait := await self._undo_if_due(port)) is not None]
            await wait_at_most(min(waits, default=None), self._news)

    async def _undo_if_due(self, port: str) -> float | None:
        """When to look again."""
        trial = self._trial(port)
        undone = trial.with_suffix(".undone")  # networkd ignores it, and it stays until networkd has been told
        try:
            if left := self._seconds_left(port):
                return left
            if trial.exists():
                log.warning("%s: the change was not confirmed, and is undone", port.upper())
                trial.replace(undone)
            if undone.exists():
                await self._system.run("networkctl", "reload")
                undone.unlink()
        except (Refused, OSError) as error:
            log.error("%s: cannot undo the change yet: %s", port.upper(), error)
            return _RETRY
        return None

    async def _status(self, _: System, arguments: list[Any]) -> PortStatus:
        port, interface = self._port(arguments, 1)
        async with self._busy:
            found = await self._addresses(interface)
            setting = _setting(self._trial(port)) or _setting(self._confirmed(port))
            left = self._seconds_left(port)
        leases = [str(address) for address, is_leased in found if is_leased]
        setting = setting or (DHCP if leases else addressing.spelled(found[0][0]) if found else "")
        lease = leases[0] if leases and setting == DHCP else ""
        return PortStatus(setting, lease, [str(address.interface.ip) for address, _ in found], left)

    async def _check(self, system: System, arguments: list[Any]) -> None:
        """Addresses that something else has set would go, and nothing could bring them back."""
        _, interface = self._port(arguments, 1)
        columns = (await system.run("networkctl", "list", "--no-legend", "--no-pager", interface)).split()
        if interface not in columns:
            raise Refused(f"this machine has no interface {interface}")
        if columns[-1] not in ("configured", "configuring", "failed"):
            raise Refused(f"systemd-networkd does not manage {interface}, so a change could not be undone")

    async def _try(self, system: System, arguments: list[Any]) -> None:
        """Returns when the former address is gone, so that whoever comes later has come by the new one."""
        port, interface = self._port(arguments, 2)
        try:
            address = addressing.parse(arguments[1])
        except ValueError as error:
            raise Refused(str(error)) from None
        async with self._busy:
            await self._check(system, [port])
            log.info("%s: trying %s", port.upper(), addressing.spelled(address))
            content = _network_file(port, interface, address, announce=self._settings().announce)
            self._write_trial(port, content, self._settings().undo_after)
            try:
                await self._system.run("networkctl", "reload")
                await self._settle(interface, address)
            except Refused:
                self._write_trial(port, content, 0)
                raise

    async def _confirm(self, _: System, arguments: list[Any]) -> str:
        """networkd is not told: it has these very settings, and would only drop the link to take them again."""
        port, _interface = self._port(arguments, 1)
        async with self._busy:
            if not self._seconds_left(port):
                raise Refused(f"no change of the {port.upper()} is on trial")
            write_whole(self._confirmed(port), _TRIAL.sub("", self._trial(port).read_text()).encode())
            self._trial(port).unlink()
        log.info("%s: the change is confirmed", port.upper())
        return _setting(self._confirmed(port))

    def _port(self, arguments: list[Any], count: int) -> tuple[str, str]:
        """The interface's name comes from root's configuration, never from the caller."""
        if len(arguments) != count or not all(isinstance(word, str) for word in arguments) or arguments[0] not in PORTS:
            raise Refused(f"give wan or lan{', and its setting' if count > 1 else ''}")
        if not (interface := self._settings().interfaces.get(arguments[0])):
            raise Refused(f"the configuration names no interface as host.{arguments[0]}")
        return arguments[0], interface

    def _trial(self, port: str) -> Path:
        return self._system.root / VOLATILE / f"04-dcu-{port}.network"

    def _confirmed(self, port: str) -> Path:
        return self._system.root / LASTING / f"05-dcu-{port}.network"

    def _write_trial(self, port: str, content: str, seconds: int) -> None:
        now = int(self._loop.time())
        self._trial(port).parent.mkdir(exist_ok=True)
        write_whole(self._trial(port), f"{content}# On trial from {now} until {now + seconds} s after boot.\n".encode())
        self._news.set()

    def _seconds_left(self, port: str) -> float | None:
        if not self._trial(port).exists():
            return None
        times, now = _TRIAL.search(self._trial(port).read_text()), self._loop.time()
        return int(times[2]) - now if times and int(times[1]) <= now < int(times[2]) - 0.001 else 0

    async def _settle(self, interface: str, wanted: Address | None) -> None:
        """A lease is not waited for."""
        deadline = self._loop.time() + _TO_SETTLE
        while self._loop.time() < deadline:
            await asyncio.sleep(_LOOK_AGAIN)
            found = await self._addresses(interface)
            if found == [(wanted, False)] if wanted else all(is_leased for _, is_leased in found):
                return

    async def _addresses(self, interface: str) -> list[tuple[Address, bool]]:
        """What the kernel has, and whether each is a lease."""
        links = await self._system.run("ip", "-json", "-4", "address", "show", "dev", interface)
        routes = await self._system.run("ip", "-json", "-4", "route", "show", "default", "dev", interface)
        try:
            gateway = next((IPv4Address(route["gateway"]) for route in json.loads(routes) if "gateway" in route), None)
            return [
                (Address(IPv4Interface((entry["local"], entry["prefixlen"])), gateway), entry.get("dynamic", False))
                for link in json.loads(links)
                for entry in link.get("addr_info", [])
                if entry.get("scope") == "global"
            ]
        except (ValueError, KeyError):
            raise Refused("ip's output is not understood") from None


def _setting(path: Path) -> str:
    first = path.read_text(errors="replace").partition("\n")[0] if path.exists() else ""
    return first.removeprefix(_HEADING) if first.startswith(_HEADING) else ""


def _network_file(port: str, interface: str, address: Address | None, *, announce: bool) -> str:
    lines = [_HEADING + addressing.spelled(address), "[Match]", f"Name={interface}"]
    if port == "lan":
        lines += ["[Link]", "RequiredForOnline=no"]
    if address is None:
        lines += ["[Network]", "DHCP=ipv4"]
        lines += ["[DHCPv4]", "ClientIdentifier=mac", "UseHostname=no", f"RouteMetric={_METRICS[port]}"]
        lines += ["SendDecline=yes"] * announce
    elif announce:  # an address that outlasts the carrier would not be announced when that is back
        lines += ["[Address]", f"Address={address.interface}", "DuplicateAddressDetection=ipv4"]
    else:
        lines += ["[Network]", f"Address={address.interface}", "ConfigureWithoutCarrier=yes"]
    if address and address.gateway:
        lines += ["[Route]", f"Gateway={address.gateway}", f"Metric={_METRICS[port]}"]
    return "\n".join(lines) + "\n"
