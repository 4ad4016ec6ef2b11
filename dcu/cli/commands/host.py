"""dcu host: time, network and services, on the concentrator's own machine. It works while DCSAP is switched off."""

import argparse
from datetime import UTC, datetime
from typing import Any

from dcu.cli import orders
from dcu.cli.common import Commands, print_json
from dcu.config import settings
from dcu.config.host import PORTS, POWER_FAIL

_LISTS = {
    "ntp": ("the NTP servers", "SERVER"),
    "services": ("web, ssh, dcsap and dcsap_ssl, as in ssh=0", "NAME=0|1"),
    **{port: (f"the {port.upper()} port: dhcp, or static ADDRESS NETMASK GATEWAY", "WORD") for port in PORTS},
}


def register(commands: Commands) -> None:
    host = commands.add_parser("host", help="show or change this machine's time, network and services")
    verbs = host.add_subparsers(required=True, metavar="VERB")

    status = verbs.add_parser("status", help="show it all")
    status.add_argument("--json", action="store_true")
    status.set_defaults(run=_status)

    for name, (what, word) in _LISTS.items():
        verb = verbs.add_parser(name, help=f"show or set {what}")
        verb.add_argument("words", nargs="*", metavar=word)
        verb.set_defaults(run=_list, list=name)

    confirm = verbs.add_parser("confirm", help="keep a change of a port, though nobody has come through it yet")
    confirm.add_argument("port", choices=PORTS)
    confirm.set_defaults(run=lambda options: _call(options, "confirm", options.port))

    synchronise = verbs.add_parser("sync", help="ask the NTP servers now")
    synchronise.set_defaults(run=lambda options: _call(options, "synchronise"))

    for verb in verbs.choices.values():
        orders.add_config(verb)


async def _call(options: argparse.Namespace, *request: object) -> Any:
    return await orders.ask(settings.load(options.config).state_dir, "host", *request)


async def _list(options: argparse.Namespace) -> None:
    if not options.words:
        for entry in await _call(options, "read", options.list):
            print(entry)
    elif options.list in PORTS:
        await _call(options, "write", options.list, " ".join(options.words))
        print(f"a change is undone unless a head-end gets through, or you run: dcu host confirm {options.list}")
    else:
        await _call(options, "write", options.list, *options.words)


async def _status(options: argparse.Namespace) -> None:
    status = await _call(options, "status")
    if options.json:
        print_json(status)
        return
    source = f" with {status['time_source']}" if status["time_source"] else ""
    validity = f"synchronised{source}" if status["synchronised"] else "not synchronised"
    lines = {
        "device": f"{status['name']}, ids {status['device_id']} and {status['device_id_2'] or 'none'}",
        "mode": status["mode"],
        "time": f"{datetime.fromtimestamp(status['time'], UTC):%F %T} UTC, {validity}",
        "ntp": " ".join(status["ntp"]) or "none set",
        **{port: _port(status[port]) for port in PORTS},
        "services": " ".join(status["services"]),
        **{name: _input(name, **state) for name, state in status["inputs"].items()},
        "troubles": ", ".join(status["troubles"]).replace("_", " ") or "none",
    }
    for name, text in lines.items():
        print(f"{name:<12}{text}")


def _port(status: dict[str, Any] | None) -> str:
    if status is None or "problem" in status:
        return str(status["problem"]) if status else "not ours to set"
    parts = [status["setting"] or "no address"]
    parts += [status["lease"] or "no lease"] if status["setting"] == "dhcp" else []
    parts += [] if status["seconds_left"] is None else [f"undone in {status['seconds_left']:.0f} s unless confirmed"]
    return ", ".join(parts)


def _input(name: str, active: bool, problem: str | None) -> str:
    words = ("good", "failing") if name == POWER_FAIL else ("closed", "open")
    return f"cannot be read: {problem}" if problem else words[active]
