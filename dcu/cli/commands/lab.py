"""dcu lab: acts on the substation of a running demo."""

import argparse
import re
from pathlib import Path
from typing import Any

from dcu import control
from dcu.cli.commands import lab_image, lab_receive
from dcu.cli.common import CommandError, Commands, Exit, checked, print_json, print_table
from dcu.config.host import COVERS, POWER_FAIL
from dcu.lab.control import SOCKET

STATE = Path("demo-state")


@checked
def percentage(text: str) -> float:
    number = text.strip().removesuffix("%")
    if not (number.isascii() and number.replace(".", "", 1).isdigit() and float(number) <= 100):
        raise ValueError(f"must be a percentage from 0 to 100, such as 10 or 2.5, not {text!r}")
    return float(number) / 100


@checked
def _seconds(text: str) -> int:
    if not re.fullmatch(r"[+-]?[0-9]{1,9}", text.strip()):
        raise ValueError(f"must be a whole number of at most 9 digits, such as 3600 or -60, not {text!r}")
    return int(text)


def register(commands: Commands) -> None:
    lab = commands.add_parser("lab", help="act on the simulated substation of a running demo")
    lab.add_argument("--state", type=Path, default=STATE, metavar="DIR", help="the demo's folder (%(default)s)")
    verbs = lab.add_subparsers(required=True, metavar="VERB")

    status = verbs.add_parser("status", help="show each meter as its display would")
    status.add_argument("--json", action="store_true")
    status.set_defaults(run=_status)

    power = verbs.add_parser("power", help="switch a meter's mains on or off")
    power.add_argument("switch", choices=["on", "off"])
    power.add_argument("meter", metavar="METER_NAME")
    power.set_defaults(run=lambda options: _call(options, "power", options.switch == "on", options.meter))

    cover = verbs.add_parser("cover", help="open or close a meter's terminal cover; opening it raises an alarm")
    cover.add_argument("move", choices=["open", "close"])
    cover.add_argument("meter", metavar="METER_NAME")
    cover.set_defaults(run=lambda options: _call(options, "cover", options.move == "open", options.meter))

    modem = verbs.add_parser("modem", help="reboot the modem, pull or replace its cable, or put noise on it")
    modem.add_argument("fault", choices=["reboot", "unplug", "plug", "noise"])
    modem.set_defaults(run=lambda options: _call(options, "modem", options.fault))

    loss = verbs.add_parser("loss", help="lose a share of the packets on the power line")
    loss.add_argument("share", type=percentage, metavar="PERCENT")
    loss.set_defaults(run=lambda options: _call(options, "loss", options.share))

    lab_image.register(verbs)
    lab_receive.register(verbs)

    case = verbs.add_parser("case", help="open or close a cover of the concentrator itself")
    case.add_argument("move", choices=["open", "close"])
    case.add_argument("cover", choices=COVERS)
    case.set_defaults(run=lambda options: _call(options, "contact", options.cover, options.move == "open"))

    mains = verbs.add_parser("mains", help="raise or clear the concentrator's power-fail warning")
    mains.add_argument("change", choices=["fail", "restore"])
    mains.set_defaults(run=lambda options: _call(options, "contact", POWER_FAIL, options.change == "fail"))

    ntp = verbs.add_parser("ntp", help="switch the time server on or off, or make its time wrong")
    orders = ntp.add_subparsers(required=True, metavar="ORDER")
    orders.add_parser("on", help="answer").set_defaults(run=lambda options: _call(options, "ntp", True))
    orders.add_parser("off", help="stay silent").set_defaults(run=lambda options: _call(options, "ntp", False))
    offset = orders.add_parser("offset", help="run ahead of this machine's clock; a negative number is behind")
    offset.add_argument("seconds", type=_seconds, metavar="SECONDS")
    offset.set_defaults(run=lambda options: _call(options, "ntp-offset", options.seconds))

    for verb in (*verbs.choices.values(), *orders.choices.values()):
        verb.add_argument("--state", type=Path, default=argparse.SUPPRESS, metavar="DIR", help="the demo's folder")


async def _call(options: argparse.Namespace, *request: object) -> Any:
    folder = options.state
    try:
        return await control.call(folder / SOCKET, *request)
    except control.NotRunning:
        advice = f"start one with: dcu demo --state {folder}"
        raise CommandError(f"no demo is running in {folder}; {advice}", Exit.NO_CONNECTION) from None
    except control.Declined as error:
        raise CommandError(f"{error}; list them with: dcu lab --state {folder} status", Exit.UNKNOWN_METER) from None
    except control.Unanswered:
        raise CommandError("the lab could not do that") from None


async def _status(options: argparse.Namespace) -> None:
    meters = await _call(options, "status")
    if options.json:
        print_json(meters)
        return
    for meter in meters:
        meter["powered"] = "yes" if meter["powered"] else "no"
    rows = [["-" if value is None else value for value in meter.values()] for meter in meters]
    print_table([key.upper() for key in meters[0]], rows)
