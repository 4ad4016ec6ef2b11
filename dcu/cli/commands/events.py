"""dcu events: the concentrator's event list, and what comes onto it."""

import argparse
import asyncio
import json
import sys

from dcu.api import ConnectionFailed, DcuError, Event
from dcu.cli import connecting
from dcu.cli.common import CommandError, Commands, Exit, add_verb, until_signalled, whole_number
from dcu.dlms import showing
from dcu.dlms.data import NULL
from dcu.events.content import content_of
from dcu.events.reasons import CAPACITY

_RETRY = 2.0


def register(commands: Commands) -> None:
    summary = "show the concentrator's events and meters' alarms"
    parser = add_verb(commands, "events", summary, epilog="JSON comes as one object a line.")
    connecting.add_options(parser)
    start = parser.add_mutually_exclusive_group()
    start.add_argument("--last", type=whole_number(1, CAPACITY), default=50, metavar="N", help="entries (%(default)s)")
    start.add_argument("--after", type=whole_number(0, 2**63), metavar="SEQ", help="all entries after this one")
    parser.add_argument("--meter", help="only those of this meter: a name or a device id")
    parser.add_argument("-f", "--follow", action="store_true", help="go on, and connect again after a break")
    parser.set_defaults(run=lambda options: until_signalled(_run(options)))


async def _run(options: argparse.Namespace) -> None:
    after, has_connected, is_lost = options.after, False, False
    while True:
        try:
            async with connecting.session(options) as client:
                has_connected, is_lost = True, False
                device_id = await client.device_id(options.meter) if options.meter else None
                last = options.last if after is None else None
                for event in await client.events(after or 0, last=last, device=device_id):
                    after = _show(event, options.json)
                if not options.follow:
                    return
                after = after or 0
                async for event in client.follow_events(after, device=device_id):
                    after = _show(event, options.json)
        except ValueError as error:
            raise CommandError(str(error), Exit.USAGE) from None
        except DcuError as error:
            if not (options.follow and has_connected and isinstance(error, ConnectionFailed)):
                raise CommandError(str(error), connecting.exit_code(error)) from None
            if not is_lost:
                print("dcu: the connection is lost; trying again", file=sys.stderr)
            is_lost = True
        await asyncio.sleep(_RETRY)


def _show(event: Event, as_json: bool) -> int:
    content = content_of(event.kind, event.data)
    if as_json:
        fields = {name: getattr(event, name) for name in ("seq", "device_id", "reason", "kind", "status", "comment")}
        print(json.dumps(fields | {"time": event.time.isoformat(), "data": showing.plain(content)}), flush=True)
    else:
        words = event.comment if content == NULL else f"{event.comment} {showing.text(content)}"
        line = f"{event.seq:>6}  {event.time.astimezone():%F %T}  {event.kind:<13} {event.status:>3}  {words}"
        print(line.rstrip(), flush=True)
    return event.seq
