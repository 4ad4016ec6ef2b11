"""dcu lab receive: plays the head-end to which a concentrator delivers."""

import argparse
import asyncio
import sys
from functools import partial
from pathlib import Path

from dcu.cli.common import CommandError, Commands, Exit, add_verb, checked, until_signalled
from dcu.config import settings
from dcu.config.values import Endpoint
from dcu.dlms import showing
from dcu.dlms.data import NULL, Data, printable
from dcu.dlms.security import Keys
from dcu.dlms.wrapper import DEFAULT_PORT
from dcu.files import read_at_most
from dcu.lab.receiver import Alarm, Receiver, Rows
from dcu.security import key_list, own_list
from dcu.security.credentials import Role
from dcu.security.own_keys import NEEDED
from dcu.tcp import describe


def register(verbs: Commands) -> None:
    summary = "take the demo's deliveries as a head-end would, and print them; nothing is kept"
    receive = add_verb(verbs, "receive", summary)
    address = checked(partial(Endpoint.parse, default_port=DEFAULT_PORT))
    receive.add_argument("--listen", type=address, metavar="HOST:PORT", help="(where the demo delivers to)")
    receive.add_argument("--keys", type=Path, metavar="FILE", help="as for dcu keys import --own (the demo's)")
    receive.add_argument("--rows", action="store_true", help="print every row")
    receive.set_defaults(run=lambda options: until_signalled(_receive(options)))


def _address(folder: Path) -> Endpoint:
    if not (folder / "dcu.toml").exists() or not (delivery := settings.load(folder / "dcu.toml").delivery):
        advice = f"start one with: dcu demo --state {folder} --deliver-to 127.0.0.1:4060"
        raise CommandError(f"no demo in {folder} delivers; {advice}", Exit.USAGE)
    return delivery.to


def _keys(path: Path) -> Keys:
    try:
        listed = own_list.read(read_at_most(path, key_list.MAX_FILE))
    except (ValueError, key_list.KeyListError) as error:
        raise CommandError(f"{path}: {error}", Exit.USAGE) from None
    if lacking := [kind.label for kind in NEEDED if not listed.get((Role.MANAGEMENT, kind))]:
        raise CommandError(f"{path}: it has no {lacking[0]} for management", Exit.USAGE)
    return Keys(*(listed[Role.MANAGEMENT, kind] for kind in NEEDED))


async def _receive(options: argparse.Namespace) -> None:
    address = options.listen or _address(options.state)
    keys, unread = _keys(options.keys or options.state / "own-keys.csv"), asyncio.Event()

    def show(delivery: Rows | Alarm) -> None:
        try:
            print(_alarm(delivery) if isinstance(delivery, Alarm) else _rows(delivery, options.rows), flush=True)
        except OSError:
            unread.set()
            raise

    try:
        server = await asyncio.start_server(Receiver(keys, show, partial(print, file=sys.stderr)).serve, *address)
    except OSError as error:
        raise CommandError(f"cannot listen on {address}: {describe(error)}") from None
    try:
        port = server.sockets[0].getsockname()[1]
        print(f"listening on {address._replace(port=port)}; a concentrator may take 5 minutes to retry", flush=True)
        await unread.wait()
        raise BrokenPipeError
    finally:
        server.close()


def _alarm(alarm: Alarm) -> str:
    what = f"alarm {alarm.number} at {showing.text(alarm.time)}: {printable(alarm.reason.encode())} {alarm.status}"
    content = "" if alarm.content == NULL else showing.text(alarm.content)
    words = printable(alarm.meter or alarm.concentrator), what, printable(alarm.comment), content
    return "  ".join(filter(None, [*words, "(a repeat)" * alarm.is_repeat]))


def _rows(rows: Rows, every_row: bool) -> str:
    layout = rows.layout
    task = f"task {rows.task if rows.task.isprintable() else ascii(rows.task)}" if rows.task else "manual read"
    line = f"{printable(rows.meter)}  {task}  {rows.obis}  new rows: {len(rows.new)}"
    if rows.new and layout.clock is not None:
        line += ", " + " to ".join(showing.text(rows.new[n].as_fields()[layout.clock]) for n in (0, -1))

    def cells(row: Data) -> str:
        scaled = zip(layout.scalers, row.as_fields(len(layout.scalers)), strict=True)
        return "  ".join(showing.scaled_text(cell, scaler) for scaler, cell in scaled)

    line += f"; repeats: {rows.repeats}" if rows.repeats else ""
    return "\n    ".join([line, *map(cells, rows.new if every_row else ())])
