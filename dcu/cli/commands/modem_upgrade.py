"""dcu modem upgrade and versions: the firmware of the meters' PRIME modems."""

import argparse
import asyncio
import base64
import json
import sys
import tempfile
from collections import Counter
from dataclasses import asdict
from datetime import datetime
from pathlib import Path
from typing import Any

from dcu.cli import orders
from dcu.cli.common import (
    CommandError,
    Commands,
    Exit,
    Ticker,
    add_verb,
    checked,
    print_json,
    print_table,
    progress_bar,
    whole_number,
)
from dcu.config import settings
from dcu.config.settings import Settings
from dcu.files import read_at_most
from dcu.firmware.download import download, shown
from dcu.firmware.status import UpdateFailed
from dcu.line.upgrades.upgrade_job import RESTART_DELAYS, SAFETY_TIMERS, SIGNATURE_SIZES, NotAccepted, Order, Outcome
from plc.prime.numbers import LARGEST_IMAGE, LONGEST_IDENTITY, PAGE_SIZES, Signature
from plc.prime.upgrade import Delivery

_SIGNATURES = {"rsa-3072": Signature.RSA_3072, "ecdsa-256": Signature.ECDSA_256}
_METER = "a meter's name, id or MAC address"


def register(verbs: Commands) -> None:
    upgrade = add_verb(verbs, "upgrade", "upgrade the firmware of the meters' PRIME modems")
    steps = upgrade.add_subparsers(required=True, metavar="VERB")
    start = add_verb(steps, "start", "give the base node an image for some meters, or for all")
    _start_options(start)
    status = add_verb(steps, "status", "show how far each modem has come")
    abort = add_verb(steps, "abort", "end the upgrade for some meters, or for all")
    versions = add_verb(
        verbs, "versions", "ask the meters' PRIME modems for vendor, model and version; this takes air time"
    )
    for parser, run in ((start, _start), (status, _status), (abort, _abort), (versions, _versions)):
        orders.add_config(parser)
        parser.add_argument("--json", action="store_true")
        parser.set_defaults(run=run)
    for parser in (start, abort, versions):
        orders.add_meters(parser, _METER)
    for parser in (start, abort):
        parser.add_argument("--all", action="store_true", help="every meter on the power line")
    for parser in (start, status):
        parser.add_argument("--watch", action="store_true", help="follow it to its end; Ctrl-C leaves it running")


def _start_options(start: argparse.ArgumentParser) -> None:
    usual = Delivery()
    start.add_argument("source", metavar="IMAGE", help="a file, or an http:// or https:// address")
    start.add_argument(
        "--version", type=identity_text, required=True, help="what a modem reports once it runs the image"
    )
    start.add_argument("--vendor", type=identity_text, help="the image's; dcu modem versions shows the modems'")
    start.add_argument("--model", type=identity_text, help="the image's; other models are left alone")
    start.add_argument("--any-model", action="store_true", help="send it whatever the vendor and model")
    start.add_argument("--unicast", action="store_true", help="send it to each modem in turn")
    start.add_argument("--page-size", type=int, choices=PAGE_SIZES, default=usual.page_size, help="(%(default)s)")
    for name, allowed, default, meaning in (
        ("--restart-delay", RESTART_DELAYS, usual.restart_delay, "from having the image to restarting"),
        ("--safety-timer", SAFETY_TIMERS, usual.safety_timer, "until a modem that is not reached goes back"),
    ):
        kind = whole_number(allowed[0], allowed[-1])
        start.add_argument(name, type=kind, default=default, metavar="SECONDS", help=f"{meaning} (%(default)s)")
    start.add_argument("--signature", choices=list(_SIGNATURES), help="the kind that the image ends with")
    sizes = whole_number(SIGNATURE_SIZES[0], SIGNATURE_SIZES[-1])
    start.add_argument("--signature-size", type=sizes, default=0, metavar="BYTES", help="as the image's maker says")


@checked
def identity_text(text: str) -> str:
    if not (0 < len(text.strip()) <= LONGEST_IDENTITY and text.isascii() and text.strip().isprintable()):
        raise ValueError(f"must be 1 to {LONGEST_IDENTITY} ASCII characters, not {text!a}")
    return text.strip()


async def _ask(config: Settings, *request: object) -> Any:
    answer = await orders.ask(config.state_dir, "modem", *request)
    if answer and "unknown" in answer:
        raise CommandError(answer["unknown"], Exit.UNKNOWN_METER)
    return answer


async def _fetch(source: str, config: Settings) -> tuple[bytes, str]:
    """The image, and words for its source that hold no secret."""
    try:
        if "://" not in source:
            return read_at_most(Path(source), LARGEST_IMAGE), str(Path(source).absolute())
        with tempfile.TemporaryDirectory() as folder:
            await download(source, file := Path(folder, "image"), LARGEST_IMAGE, config.firmware.ca, lambda *_: None)
            return file.read_bytes(), shown(source)
    except ValueError as error:
        raise CommandError(f"{source}: {error}", Exit.USAGE) from None
    except UpdateFailed as error:
        raise CommandError(str(error)) from None


async def _start(options: argparse.Namespace) -> None:
    config, meters = settings.load(options.config), orders.chosen_meters(options) or None
    await _ask(config, "nodes", meters)  # before a download that would be in vain
    if [bool(options.vendor), bool(options.model)] != [not options.any_model] * 2:
        raise CommandError("either give the image's --vendor and --model, or --any-model", Exit.USAGE)
    if bool(options.signature) != bool(options.signature_size):
        raise CommandError("--signature and --signature-size go together", Exit.USAGE)
    image, source = await _fetch(options.source, config)
    delivery = Delivery(
        options.page_size,
        not options.unicast,
        options.restart_delay,
        options.safety_timer,
        _SIGNATURES.get(options.signature, Signature.NONE),
        options.signature_size,
    )
    order = Order(source, options.version, options.vendor or "", options.model or "", delivery)
    try:
        order.check(image)
    except NotAccepted as error:
        raise CommandError(str(error), Exit.USAGE) from None
    status = await _ask(config, "start", asdict(order), base64.b64encode(image).decode(), meters)
    if options.watch:
        await _watch(config, status, options)
    elif options.json:
        print_json(status)
    else:
        print(f"modems to upgrade: {len(status['nodes'])}. Follow them with: dcu modem upgrade status --watch")


async def _status(options: argparse.Namespace) -> None:
    config = settings.load(options.config)
    status = await _ask(config, "status")
    if status and options.watch:
        await _watch(config, status, options)
    elif options.json:
        print_json(status)
    elif status:
        _show(status)
    else:
        print("no upgrade of modems has been ordered")


async def _watch(config: Settings, status: dict[str, Any], options: argparse.Namespace) -> None:
    """A line for each change, and the table at the end; with --json, an object for each change."""
    ticker = Ticker()
    while True:
        if options.json:
            ticker.show(json.dumps(status))
        elif status["running"]:
            ticker.show(_summary(status), prefix=f"{datetime.now().astimezone():%T}  ")
        if not status["running"]:
            break
        await asyncio.sleep(orders.WATCH_INTERVAL)
        status = await orders.ask_across_restart(config.state_dir, "modem", "status")
    if not options.json:
        _show(status)
    if left := sum(node["state"] in (Outcome.FAILED, Outcome.ABORTED) for node in status["nodes"]):
        raise CommandError(f"modems that were not upgraded: {left}")
    if all(node["state"] == Outcome.SKIPPED for node in status["nodes"]):
        raise CommandError("no modem is of that vendor and model; see dcu modem versions")


def _summary(status: dict[str, Any]) -> str:
    states = Counter(node["state"] for node in status["nodes"])
    counts = ", ".join(f"{count} {state}" for state, count in sorted(states.items()))
    if not status["running"]:
        return f"ended: {counts}"
    shares = [100 if node["state"] in list(Outcome) else node["percent"] for node in status["nodes"]]
    return f"{progress_bar(sum(shares) // len(shares))}  {status['activity'] or 'beginning'}: {counts}"


def _show(status: dict[str, Any]) -> None:
    began, source = datetime.fromtimestamp(status["began"]).astimezone(), status["source"]
    source = source if source.isprintable() else ascii(source)
    print(f"version {status['version']} from {source}, {status['size']} bytes, ordered {began:%F %T}")
    print(_summary(status), end="\n\n")
    rows = [
        [
            node["name"] or "-",
            node["mac"],
            node["version"] or "-",
            node["state"],
            progress_bar(node["percent"]),
            node["note"] or "",
        ]
        for node in status["nodes"]
    ]
    print_table(("METER", "MAC", "VERSION", "STATE", "RECEIVED", "NOTE"), rows)
    sys.stdout.flush()


async def _abort(options: argparse.Namespace) -> None:
    outcome = await _ask(settings.load(options.config), "abort", orders.chosen_meters(options) or None)
    print(json.dumps(outcome) if options.json else f"modems whose upgrade is aborted: {outcome['aborted']}")


async def _versions(options: argparse.Namespace) -> None:
    config = settings.load(options.config)
    nodes = (await _ask(config, "nodes", options.meters or None))["nodes"]
    for number, node in enumerate(nodes, 1):
        if sys.stderr.isatty():
            print(f"asking {number} of {len(nodes)}", end="\r", file=sys.stderr, flush=True)
        node.update(await _ask(config, "version", node["mac"]))
    if options.json:
        print_json(nodes)
        return
    rows = [
        [*(node[key] or "-" for key in ("name", "mac", "vendor", "model")), node["version"] or "(no answer)"]
        for node in nodes
    ]
    print_table(("METER", "MAC", "VENDOR", "MODEL", "VERSION"), rows)
