"""dcu modem probe: what answers on a serial port, for someone with a new board."""

import argparse
import json
from pathlib import Path

from dcu.cli.commands import modem_image, modem_upgrade
from dcu.cli.common import CommandError, Commands, Exit, add_verb, print_json, whole_number
from dcu.config.links import MODEM_BAUD
from plc.g3 import probe as g3
from plc.prime import probe as prime
from plc.serial_port import PortError

_OTHER_SPEEDS = (230400, 57600, 921600, 460800, 38400, 19200, 9600)
_USUAL_PORTS = ("ttyUSB*", "ttyACM*", "ttyAMA*", "ttymxc*", "ttyS[0-3]")
_CHECKS = """Check that:
  - the board has power, and its reset line is not held;
  - its TX goes to our RX and its RX to our TX, with a common ground and the same voltage;
  - this is the port of the firmware's host interface, not that of its debug console;
  - it has a modem image: prime_base_1_4_modem, prime_base_1_3_modem or g3_modem;
  - no login console uses the port;
  - the speed is right: --scan tries others."""
_ADVICE = {
    "in manufacturing mode": "It runs no network until it has an address: set modem.mac.",
    "not a base node": "It has a service node's firmware; flash a base node's modem image.",
    "not initialised": "That is as it should be after a reset: the daemon initialises it.",
}


def register(commands: Commands) -> None:
    modem = commands.add_parser("modem", help="look at a modem, or upgrade those of the meters")
    verbs = modem.add_subparsers(required=True, metavar="VERB")
    summary = "tell what answers on a serial port; it changes nothing, and the daemon must not be running"
    probe = add_verb(verbs, "probe", summary)
    probe.add_argument("port", metavar="PORT", help="such as /dev/ttyS1")
    probe.add_argument("--baud", type=whole_number(1200, 4_000_000), default=MODEM_BAUD, help="(%(default)s)")
    probe.add_argument("--scan", action="store_true", help="also try other speeds, which takes minutes")
    probe.add_argument("--json", action="store_true")
    probe.set_defaults(run=_probe)
    modem_upgrade.register(verbs)
    modem_image.register(verbs)


async def find(port: str, speeds: list[int]) -> dict[str, str] | None:
    """Raises PortError."""
    for baud in speeds:
        for kind, driver in (("prime", prime), ("g3", g3)):
            if found := await driver.describe(port, baud):
                return {"kind": kind, "baud": str(baud), **found}
    return None


async def _probe(options: argparse.Namespace) -> None:
    speeds = list(dict.fromkeys([options.baud, *_OTHER_SPEEDS * options.scan]))
    try:
        found = await find(options.port, speeds)
    except PortError as error:
        ports = [str(path) for pattern in _USUAL_PORTS for path in sorted(Path("/dev").glob(pattern))]
        hint = "" if Path(options.port).exists() else f"; this machine has {', '.join(ports) or 'no serial port'}"
        raise CommandError(f"cannot use {options.port}: {error}{hint}", Exit.NO_CONNECTION) from None
    if found is None:
        tried = ", ".join(map(str, speeds))
        raise CommandError(f"no PRIME or G3 modem answers on {options.port} at {tried} bit/s. {_CHECKS}", Exit.TIMEOUT)
    if options.json:
        print_json(found)
        return
    for name, value in found.items():
        print(f"{name:<18}{value}")
    if advice := _ADVICE.get(found["state"]):
        print(f"\n{advice}")
    port = json.dumps(str(Path(options.port).absolute()))
    print(f'\n[modem]\nkind = "{found["kind"]}"\nport = {port}\nbaud = {found["baud"]}')
