"""The concentrator's own update."""

import base64
import binascii
from functools import partial
from pathlib import Path
from typing import Any

from dcu.cli.wiring.assembly import Assembly
from dcu.control import Declined
from dcu.firmware.download import LONGEST_URL
from dcu.firmware.own_update import OwnUpdate, Plant
from dcu.firmware.status import Busy, UpdateFailed
from dcu.host.update.journal import INSTALL, Folder
from dcu.objects import numbers
from dcu.objects.firmware import firmware_object
from dcu.objects.numbers import StatusFlag


def wire(assembly: Assembly) -> OwnUpdate:
    settings, helper, core = assembly.settings, assembly.helper, assembly.core
    plant = None
    if helper and (sandbox := assembly.sandbox):
        from dcu.host.update.stand_in import Rehearsal

        rehearsal = Rehearsal(sandbox.root, settings.state_dir, settings.update, assembly.restart.set)
        assembly.version = rehearsal.version
        plant = Plant(Folder(sandbox.root), helper, rehearsal.hand_over)
        earlier = assembly.stack.pop_all()  # the database must be closed before its files are copied
        assembly.stack.callback(rehearsal.while_stopped)
        assembly.stack.push_async_exit(earlier)
        assembly.keep_running(rehearsal.run())
    elif helper:
        plant = Plant(Folder(Path("/")), helper, partial(helper.call, INSTALL))
    update = OwnUpdate(settings, assembly.version, plant, core.database, core.events, assembly.clock)
    assembly.stack.push_async_callback(update.close)
    assembly.troubles.append((StatusFlag.UPDATE_RUNNING, lambda: update.is_running))
    assembly.own.append(lambda who: [firmware_object(numbers.FIRMWARE, update, who)])
    assembly.orders["bundle"] = partial(_carry_out, update)
    return update


async def _carry_out(update: OwnUpdate, request: list[Any], who: str) -> object:
    try:
        match request:
            case ["receive", int(offset), str(content)]:
                await update.receive(offset, base64.b64decode(content))
                return None
            case ["install", str(name)]:
                return await update.start_received(name, who)
            case ["fetch", str(url)] if len(url) <= LONGEST_URL:
                return await update.start(url, None, who)
            case ["abort"]:
                return await update.abort(update.standing().update_id, who)
            case ["status"]:
                now = update.standing()
                texts = {"version": now.version.decode(), "checksum": now.checksum.hex(), "text": update.text}
                return now._asdict() | texts | {"running": update.is_running}
    except (Busy, UpdateFailed, binascii.Error) as error:
        raise Declined(str(error)) from None
    raise Declined("the daemon does not understand this order")
