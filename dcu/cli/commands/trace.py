"""dcu trace: the traffic with meters as it happens, on the concentrator's own machine."""

import argparse
import contextlib
import json
import os
import sys
from collections.abc import AsyncIterator
from datetime import datetime
from pathlib import Path
from typing import Any

from dcu import control
from dcu.cli import orders
from dcu.cli.common import CommandError, Commands, Exit, add_verb, until_signalled, whole_number
from dcu.config import settings
from dcu.trace import pcap
from dcu.trace.tracer import is_wanted


def register(commands: Commands) -> None:
    summary = "show the traffic with meters, decoded and with passwords masked"
    parser = add_verb(commands, "trace", summary)
    orders.add_config(parser)
    parser.add_argument("--meter", action="append", help="a name or MAC address, with * and ?; repeatable")
    parser.add_argument("-w", "--pcap", type=Path, metavar="FILE", help="also write it for Wireshark")
    parser.add_argument("--count", type=whole_number(1, 10**9), metavar="N", help="stop after so many messages")
    parser.add_argument("--hex", action="store_true", help="show each APDU's bytes")
    parser.add_argument("--json", action="store_true", help="one object a line")
    parser.set_defaults(run=lambda options: until_signalled(_run(options)))


async def _ask(socket: Path, after: int | None) -> Any:
    try:
        return await control.call(socket, "trace", after)
    except control.NotRunning:
        raise CommandError(f"no daemon that you may reach is running in {socket.parent}", Exit.NO_CONNECTION) from None
    except (control.Unanswered, control.Declined):
        raise CommandError("the daemon has stopped answering", Exit.NO_CONNECTION) from None


async def _records(socket: Path, latest: int) -> AsyncIterator[dict[str, Any]]:
    while True:
        expected, (latest, records) = latest + 1, await _ask(socket, latest)
        if records and records[0]["number"] > expected:
            print(f"dcu: {records[0]['number'] - expected} messages came too fast to be shown", file=sys.stderr)
        for record in records:
            yield record


async def _run(options: argparse.Namespace) -> None:
    socket = settings.load(options.config).state_dir / control.DAEMON_SOCKET
    (latest, _), shown = await _ask(socket, None), 0
    try:
        with contextlib.ExitStack() as stack:
            file = None
            if options.pcap:  # consumption is personal data
                file = stack.enter_context(
                    open(options.pcap, "wb", opener=lambda path, flags: os.open(path, flags, 0o600))
                )
                file.write(pcap.HEADER)
                file.flush()
            print("tracing; Ctrl-C ends it", file=sys.stderr, flush=True)
            async for record in _records(socket, latest):
                if is_wanted(options.meter or ["*"], record["meter"], record["location"]):
                    if file:
                        file.write(pcap.entry(record["time"], bytes.fromhex(record["packet"])))
                        file.flush()
                    _show(record, options)
                    if (shown := shown + 1) == options.count:
                        return
    except BrokenPipeError:
        raise
    except OSError as error:
        raise CommandError(f"cannot write {options.pcap or 'the output'}: {error.strerror}") from None


def _show(record: dict[str, Any], options: argparse.Namespace) -> None:
    if options.json:
        print(json.dumps({key: value for key, value in record.items() if key != "packet"}), flush=True)
        return
    time, arrow = (
        f"{datetime.fromtimestamp(record['time']).astimezone():%T.%f}"[:-3],
        "<-" if record["uplink"] else "->",
    )
    whom, size = record["meter"] or record["location"], len(record["apdu"]) // 2
    print(f"{time}  {record['client']:>3} {arrow} {whom:<17} {size:>4} B  {record['text']}", flush=True)
    if options.hex:
        print(f"{'':14}{record['apdu']}", flush=True)
