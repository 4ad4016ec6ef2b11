"""The root helper's fixed table of verbs.

Besides what dcu.host.root.update_verbs lists, they write in

    /etc/chrony/sources.d/      dcu-gateway.sources, the NTP list
    /run/systemd/network/       04-dcu-wan.* and 04-dcu-lan.*, a change on trial
    /etc/systemd/network/       05-dcu-wan.network and 05-dcu-lan.network, a confirmed one

and run

    chronyc         over its Unix socket: it creates its own in /run/chrony, which belongs to _chrony with mode 0700,
                    and so needs that folder writable and CAP_DAC_OVERRIDE; chronyd alone sets the clock
    networkctl      list, reload and reconfigure, over D-Bus; networkd asks its callers for CAP_NET_ADMIN
    ip              address show and route show, over netlink in the machine's network namespace
    systemctl       show, enable --now and disable --now for ssh.service and ssh.socket; reboot

The helper undoes a network change by its own timer, so it stays running and its unit should restart it.
"""

import asyncio
from collections.abc import Callable
from typing import Any

from dcu import __version__
from dcu.config.host import HostSettings, Mode
from dcu.host.root import chrony, units, update_verbs
from dcu.host.root.networkd import Networkd
from dcu.host.system import Refused, System, Verb, no_arguments

_TIMEOUT = 110.0  # within the patience of control.call


async def _ping(_: System, arguments: list[Any]) -> str:
    no_arguments(arguments)
    return __version__


class Verbs:
    """Called as it is for a sandbox, and through the socket for the machine."""

    def __init__(self, system: System, settings: Callable[[], HostSettings]) -> None:
        self._system = system
        self._settings = settings
        self._networkd = Networkd(system, settings)
        self._table: dict[str, Verb] = {
            "ping": _ping,
            **chrony.VERBS,
            **self._networkd.verbs,
            **units.VERBS,
            **update_verbs.VERBS,
        }

    async def run(self) -> None:
        """What needs doing though nobody calls."""
        await self._networkd.undo_when_due()

    async def call(self, verb: str, *arguments: object) -> Any:
        if verb not in self._table:
            raise Refused(f"the root helper has no verb {verb[:40]!r}")
        if verb != "ping" and self._settings().mode is Mode.OFF:
            raise Refused('the root helper\'s configuration does not say host.mode = "helper"')
        try:
            async with asyncio.timeout(_TIMEOUT):
                return await self._table[verb](self._system, list(arguments))
        except TimeoutError:
            raise Refused(f"{verb} did not finish within {_TIMEOUT:.0f} s") from None
        except OSError as error:
            raise Refused(f"{verb} failed: {error.filename or 'a file'}: {error.strerror}") from None
