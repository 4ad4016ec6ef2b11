"""The root helper's verbs for SSH and the restart."""

import logging
from typing import Any

from dcu.host.system import Refused, System, Verb, no_arguments

log = logging.getLogger(__name__)

_SSH = "ssh.service", "ssh.socket"


async def _ssh_status(system: System, arguments: list[Any]) -> bool:
    no_arguments(arguments)
    states = await system.run("systemctl", "show", "--property=ActiveState", "--value", *_SSH)
    return bool({"active", "activating", "reloading"} & set(states.split()))


async def _ssh(system: System, arguments: list[Any]) -> None:
    match arguments:
        case [True]:
            await system.run("systemctl", "enable", "--now", _SSH[0])
        case [False]:
            await system.run("systemctl", "disable", "--now", *_SSH)
        case _:
            raise Refused("ssh takes true or false")
    log.info("SSH is %s", "on" if arguments[0] else "off")


async def _reboot(system: System, arguments: list[Any]) -> None:
    no_arguments(arguments)
    log.info("rebooting")
    await system.run("systemctl", "reboot")


VERBS: dict[str, Verb] = {"ssh-status": _ssh_status, "ssh": _ssh, "reboot": _reboot}
