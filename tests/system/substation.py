"""The simulated substation alone, for an installed daemon: python3 -m tests.system.substation FOLDER PORT."""

import asyncio
import shutil
import sys
from functools import partial
from pathlib import Path

from dcu import control
from dcu.cli.common import until_signalled
from dcu.clock import Clock
from dcu.lab.cabinet import Cabinet
from dcu.lab.control import SOCKET, carry_out
from dcu.lab.substation import Plan, Substation
from plc.emulator.line import INSTANT


async def run(folder, port):
    clock = Clock()
    folder.mkdir(parents=True, exist_ok=True)
    if not (installed := folder / "installed").exists():
        installed.write_text(str(int(clock.now()) - 86400))
    lab = Substation(folder, Plan(2, int(installed.read_text()), balancing_port=port, secured=2), INSTANT, clock)
    (folder / "keys.csv").write_text(lab.key_list)
    cabinet = Cabinet(folder, clock, ntp_port=port)
    await lab.start()
    try:
        shutil.chown(folder / "modem", "root", "dialout")  # as udev leaves a serial port
        (folder / "modem").chmod(0o660)
        async with control.serving(folder / SOCKET, partial(carry_out, lab, cabinet)):
            await asyncio.Event().wait()
    finally:
        await lab.stop()
        cabinet.close()


if __name__ == "__main__":
    asyncio.run(until_signalled(run(Path(sys.argv[1]), int(sys.argv[2]))))
