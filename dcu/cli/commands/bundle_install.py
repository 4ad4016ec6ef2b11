"""dcu bundle install, status and abort: an update ordered on the concentrator's own machine."""

import argparse
import asyncio
import base64
import itertools
from pathlib import Path
from typing import Any

from dcu.cli import orders
from dcu.cli.common import CommandError, Commands, Exit, Ticker, print_json
from dcu.config import settings
from dcu.firmware.status import Status

_PIECE = 256 * 1024
_POLL_INTERVAL = 0.5
_PATIENCE = 1800
"""Seconds without a daemon, in which a slow board installs a package and rolls it back."""


def register(verbs: Commands) -> None:
    install = verbs.add_parser("install", help="update the concentrator on this machine, and watch until the end")
    install.add_argument("bundle", metavar="BUNDLE", help="a file, or an http:// or https:// address")
    install.add_argument("--no-wait", action="store_true", help="return once the update has begun")
    install.set_defaults(run=_install)

    status = verbs.add_parser("status", help="show the version, and how the latest update stands")
    how = status.add_mutually_exclusive_group()
    how.add_argument("--watch", action="store_true", help="until it has ended; exits with 1 if it has failed")
    how.add_argument("--json", action="store_true")
    status.set_defaults(run=_status)

    abort = verbs.add_parser("abort", help="abort an update that is still being fetched or checked")
    abort.set_defaults(run=_abort)

    for verb in (install, status, abort):
        orders.add_config(verb)


def _state(options: argparse.Namespace) -> Path:
    return settings.load(options.config).state_dir


async def _order(state: Path, *request: object) -> Any:
    return await orders.ask(state, "bundle", *request)


async def _install(options: argparse.Namespace) -> None:
    state = _state(options)
    if "://" in options.bundle:
        update_id = await _order(state, "fetch", options.bundle)
    else:
        await _upload(state, path := Path(options.bundle))
        update_id = await _order(state, "install", path.name)
    print(f"update {update_id} has begun", flush=True)
    if not options.no_wait:
        await _watch(state, update_id)


async def _upload(state: Path, path: Path) -> None:
    """The daemon is confined, and could not read the file by itself."""
    try:
        with path.open("rb") as file:
            for offset in itertools.count(0, _PIECE):
                piece = file.read(_PIECE)
                await _order(state, "receive", offset, base64.b64encode(piece).decode())
                if len(piece) < _PIECE:
                    break
    except OSError as error:
        raise CommandError(f"{path}: {error.strerror}", Exit.USAGE) from None


def _line(now: dict[str, Any]) -> str:
    status = Status(now["status"])
    if status is Status.DOWNLOADING:
        return f"downloading, {now['percent'] // 10 * 10} %"
    if status is Status.SUCCESS and now["running"]:
        return f"{now['text']}; it is on trial"
    return now["text"] if status.is_running else f"{status.replace('_', ' ')} ({status.number}): {now['text']}"


async def _watch(state: Path, update_id: int) -> None:
    loop, ticker = asyncio.get_running_loop(), Ticker()
    heard = loop.time()
    while True:
        try:
            now, heard = await _order(state, "status"), loop.time()
        except CommandError:
            if loop.time() > heard + _PATIENCE:
                raise CommandError("the daemon does not come back; see journalctl -u dcu-gateway-update") from None
            line = "waiting for the daemon"
        else:
            if now["update_id"] != update_id:
                raise CommandError(f"update {update_id} is no longer the latest; dcu events shows how it ended")
            line = _line(now)
            if not now["running"]:
                break
        ticker.show(line)
        await asyncio.sleep(_POLL_INTERVAL)
    if now["status"] != Status.SUCCESS:
        raise CommandError(f"update {update_id}: {line}")
    print(line)


async def _status(options: argparse.Namespace) -> None:
    now = await _order(state := _state(options), "status")
    if options.json:
        print_json(now)
        return
    print(f"version {now['version']}")
    if not now["update_id"]:
        print("there has been no update")
    elif options.watch:
        await _watch(state, now["update_id"])
    else:
        print(f"update {now['update_id']}: {_line(now)}")


async def _abort(options: argparse.Namespace) -> None:
    if not await _order(_state(options), "abort"):
        raise CommandError("no update is running")
    print("the update is aborted")
