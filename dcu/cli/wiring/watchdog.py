"""systemd's watchdog. A full disk, an unplugged modem and dead meters do not starve it: a restart would mend none."""

import contextlib
from functools import partial

from dcu.cli.wiring.assembly import Assembly
from dcu.host import systemd, watchdog
from plc.modem import Modem, NotSent


def wire(assembly: Assembly) -> None:
    if timeout := systemd.watchdog_timeout():
        errands: dict[str, watchdog.Errand] = {
            "the database's writer": assembly.core.database.flush,
            "the DCSAP listener": watchdog.callers_are_taken,
        }
        if assembly.network:
            errands["the modem's driver"] = partial(_ask, assembly.network.modem)
        assembly.keep_running(watchdog.run(errands, timeout, systemd.notify))


async def _ask(modem: Modem) -> None:
    """This waits for its turn like any other request, and takes no air time."""
    with contextlib.suppress(NotSent):
        await modem.counters()
