"""dcu keys: meters' keys and passwords and the concentrator's own keys, on the concentrator's own machine."""

import argparse
import base64
import sys
from pathlib import Path
from typing import Any

from dcu import control
from dcu.cli import orders
from dcu.cli.common import CommandError, Commands, Exit, print_json, print_table
from dcu.cli.wiring import core
from dcu.clock import Clock
from dcu.config import settings
from dcu.config.settings import Settings
from dcu.files import read_at_most
from dcu.security import key_list
from dcu.store.database import StoreError

_FORMAT = (
    "FILE is CSV with a column meter (the logical device name) and any of: encryption key, authentication key, "
    "broadcast key, master key, password, role, mechanism, policy. Columns mac and psk give the keys for joining."
)


def register(commands: Commands) -> None:
    keys = commands.add_parser("keys", help="import or rotate meters' keys")
    verbs = keys.add_subparsers(required=True, metavar="VERB")

    load = verbs.add_parser("import", help="store the keys that meters have now", epilog=_FORMAT)
    load.add_argument("--keep-existing", action="store_true", help="fill gaps only, and replace nothing")
    own = "the concentrator's own keys, for DLMS head-ends: a row for each role, management and reading, and no meter"
    load.add_argument("--own", action="store_true", help=own)
    load.set_defaults(run=_import)

    rotate = verbs.add_parser("rotate", help="give meters new keys, wrapped with their master keys", epilog=_FORMAT)
    rotate.set_defaults(run=_rotate)

    status = verbs.add_parser("status", help="show which keys are stored, and whether they work")
    status.add_argument("--json", action="store_true")
    status.set_defaults(run=_status)

    for verb in (load, rotate, status):
        orders.add_config(verb)
    for verb in (load, rotate):
        verb.add_argument("file", type=Path, metavar="FILE")


async def order(config: Settings, clock: Clock, *request: object) -> Any:
    """Through the daemon, or straight to the database if none runs. Raises Declined and CommandError."""
    try:
        return await control.call_daemon(config.state_dir, *request)
    except control.Unanswered:
        raise CommandError("the daemon did not answer; see dcu keys status for what it has done") from None
    except control.NotRunning:
        user = orders.become_owner(config.state_dir)
    try:
        async with core.opened(config, clock) as parts:
            return await parts.carry_out(request, user)
    except StoreError as error:
        raise CommandError(str(error)) from None


async def fill_gaps(config: Settings, clock: Clock, content: bytes) -> None:
    """Raises CommandError."""
    try:
        await order(config, clock, "import", base64.b64encode(content).decode(), True)
    except control.Declined as error:
        raise CommandError(f"cannot store the meters' keys: {error}") from None


async def _send_list(options: argparse.Namespace, verb: str, *more: object) -> Any:
    config = settings.load(options.config)
    try:
        raw = read_at_most(options.file, key_list.MAX_FILE)
        ignored = key_list.parse(raw, own=verb == "import own").ignored
        outcome = await order(config, Clock(), verb, base64.b64encode(raw).decode(), *more)
    except (ValueError, key_list.KeyListError, control.Declined) as error:
        raise CommandError(f"{options.file}: {error}. Nothing was changed.".replace("?.", "?"), Exit.USAGE) from None
    if ignored:
        print(f"dcu: these columns were left out: {', '.join(map(ascii, ignored))}", file=sys.stderr)
    return outcome


async def _import(options: argparse.Namespace) -> None:
    if options.own:
        count = await _send_list(options, "import own", options.keep_existing)
        print(f"keys of the concentrator that were stored: {count}")
        return
    outcome = await _send_list(options, "import", options.keep_existing)
    print(f"meters whose keys were stored: {outcome['meters']}, of which not seen yet: {outcome['unseen']}")
    if outcome["nodes"]:
        print(f"MAC addresses whose PSK was stored: {outcome['nodes']}")


async def _rotate(options: argparse.Namespace) -> None:
    outcome = await _send_list(options, "rotate")
    print(f"meters that are to get new keys: {outcome['meters']}. Follow them with: dcu keys status")


async def _status(options: argparse.Namespace) -> None:
    config = settings.load(options.config)
    try:
        lines = await order(config, Clock(), "own status") if config.dlms or config.delivery else []
        lines += await order(config, Clock(), "status")
    except control.Declined as error:
        raise CommandError(str(error)) from None
    if options.json:
        print_json(lines)
    elif lines:
        rows = [[value or "-" for value in (line | {"stored": " ".join(line["stored"])}).values()] for line in lines]
        print_table([key.upper() for key in lines[0]], rows)
    else:
        print("no keys are stored, and no meter lacks any")
