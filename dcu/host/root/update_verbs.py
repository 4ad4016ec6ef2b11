"""The root helper's verbs for the concentrator's own update.

They write in /var/lib/dcu-gateway-update, read update.tgz in the daemon's state folder, and run dpkg-query and
systemctl. Whom to trust they learn from the package's configuration file alone.
"""

import asyncio
import contextlib
import re
import shutil
from typing import Any

from dcu.config import settings
from dcu.config.toml import ConfigError
from dcu.host.system import Refused, System, Verb
from dcu.host.update import deb, intake, signing
from dcu.host.update.debian import UPDATE_UNIT
from dcu.host.update.journal import GREET, INSTALL, Folder, Step

_CONFIGURATION = "etc/dcu-gateway/dcu.toml"


async def _install(system: System, arguments: list[Any]) -> None:
    ticket, path, folder = _ticket(arguments), system.root / _CONFIGURATION, Folder(system.root)
    intake.require_ours(path, system.root)
    try:
        config = settings.load(path)
    except ConfigError as error:  # with which neither version would start
        raise Refused(str(error)) from None
    for key in (keys := signing.key_files(config.update.keys)):
        intake.require_ours(key, system.root)
    installed = await _installed(system)
    journal = await asyncio.to_thread(intake.stage, folder, ticket, config.state_dir, config.update, keys, installed)
    try:
        await system.run("systemctl", "restart", UPDATE_UNIT)
    except Refused as refusal:
        with folder.locked():
            if folder.read() == journal:
                folder.write(journal._replace(step=Step.FAILED, cause=f"the installer did not start: {refusal}"))
                shutil.rmtree(folder.work)
        raise


async def _greet(system: System, arguments: list[Any]) -> None:
    ticket, folder = _ticket(arguments), Folder(system.root)
    journal = folder.read()
    if not journal or (journal.ticket, journal.step) != (ticket, Step.TRIAL):
        raise Refused("no such update is on trial")
    folder.greeting.touch()


def _ticket(arguments: list[Any]) -> str:
    match arguments:
        case [str(ticket)] if re.fullmatch("[0-9a-f]{16}", ticket):
            return ticket
    raise Refused("give the update's ticket, of 16 hex digits")


async def _installed(system: System) -> str:
    with contextlib.suppress(Refused):
        shown = await system.run("dpkg-query", "--show", "--showformat=${db:Status-Status} ${Version}", deb.PACKAGE)
        match shown.split():
            case ["installed", version]:
                return version
    raise Refused(f"the package {deb.PACKAGE} is not installed, or only in part")


VERBS: dict[str, Verb] = {INSTALL: _install, GREET: _greet}
