"""dcu meters, get, set and action: a DCSAP client for people."""

import argparse
import json
import sys
from dataclasses import asdict
from functools import partial

from dcu.api import AccessRefused, Client, Reading
from dcu.cli import connecting, literals, render
from dcu.cli.common import CommandError, Commands, Exit, add_verb, checked, print_json, print_table, whole_number
from dcu.dcsap import addressing
from dcu.dlms import showing
from dcu.dlms.cosem import CLOCK_TIME, ClassId
from dcu.dlms.data import ARRAYS, CONTAINERS
from dcu.objects.numbers import LONGEST_TIMEOUT, ROLES

_OBJECTS = (
    "An OBJECT is [CLASS/]OBIS[/ATTRIBUTE], such as 1.8.0, 0-0:96.3.10/3 or 3/1.0.1.8.0.255/2. "
    f"These names can stand for the OBIS code: {', '.join(addressing.NAMES)}."
)
_VALUES = (
    " A VALUE is TYPE:TEXT, such as u16:5, enum:2, text:abc, hex:0a0b or time:now; true, false or null; "
    "an [array] or a {structure} of those; or axdr:HEX."
)


def register(commands: Commands) -> None:
    def add(name: str, command: connecting.Command, summary: str, epilog: str | None = None) -> argparse.ArgumentParser:
        parser = add_verb(commands, name, summary, epilog=epilog)
        connecting.add_options(parser)
        parser.set_defaults(run=partial(_run, command))
        if command is not _meters:
            parser.add_argument("meter", metavar="METER", help="a name, a device id, or dcu for the concentrator")
            seconds = whole_number(1, LONGEST_TIMEOUT)
            parser.add_argument("--timeout", type=seconds, metavar="S", help="to wait for the meter (%(default)s)")
            parser.add_argument("--role", choices=ROLES.values(), help="the DLMS client to act as (%(default)s)")
        return parser

    add("meters", _meters, "list the meters")

    get = add("get", _get, "read attributes", _OBJECTS)
    get.add_argument("objects", nargs="+", metavar="OBJECT")
    time = checked(literals.moment)
    get.add_argument("--from", dest="start", type=time, metavar="TIME", help="a profile's first row: ISO, or 6h, 2d")
    get.add_argument(
        "--to", dest="end", type=checked(partial(literals.moment, is_end=True)), metavar="TIME", help="its last row"
    )
    get.add_argument("--no-cache", dest="cache", action="store_false", help="read a profile from the meter itself")

    write = add("set", _set, "write an attribute", _OBJECTS + _VALUES + " A bare number keeps the attribute's type.")
    write.add_argument("object", metavar="OBJECT")
    write.add_argument("value", metavar="VALUE", help="unscaled, as the meter stores it")

    methods = f"A METHOD is [CLASS/]OBIS/NUMBER, such as 70/0-0:96.3.10/1, or one of {', '.join(addressing.METHODS)}."
    action = add("action", _action, "call a method", methods + _VALUES)
    action.add_argument("method", metavar="METHOD")
    action.add_argument("value", nargs="?", default="i8:0", metavar="VALUE", help="its argument (%(default)s)")


async def _run(command: connecting.Command, options: argparse.Namespace) -> None:
    try:
        for target in getattr(options, "objects", []):
            addressing.parse(target)
    except ValueError as error:
        raise CommandError(str(error), Exit.USAGE) from None
    await connecting.run(command, options, changes=command in (_set, _action))


async def _meters(client: Client, options: argparse.Namespace) -> None:
    meters = await client.meters()
    if options.json:
        print_json([asdict(meter) for meter in meters])
        return
    rows = [
        (
            *(meter.device_id, meter.name, "yes" if meter.present else "no", meter.medium),
            meter.level if meter.mac else "-",
            *(meter.family, meter.firmware or "-"),
            f"{meter.last_contact.astimezone():%F %T}" if meter.last_contact else "-",
        )
        for meter in meters
    ]
    print_table(("ID", "NAME", "PRESENT", "MEDIUM", "LEVEL", "FAMILY", "FIRMWARE", "LAST CONTACT"), rows)


async def _get(client: Client, options: argparse.Namespace) -> None:
    """An object that is refused does not keep the others from being read."""
    items = {target: addressing.parse(target) for target in options.objects}
    profiles = {target for target, item in items.items() if (item.class_id, item.index) == (ClassId.PROFILE, 2)}
    if (options.start or options.end) and not profiles:
        raise ValueError("--from and --to select the rows of a profile, such as load-profile")
    if options.start and options.end and options.start > options.end:
        raise ValueError("--from is later than --to")
    entries: list[object] = []
    refusals = []
    for target, item in items.items():
        try:
            if target in profiles:
                rows = await client.profile(options.meter, target, options.start, options.end)
                entries.append(_profile_json(str(item), rows))
                if not options.json:
                    _print_profile(rows)
            else:
                reading = await client.read(options.meter, target)
                entries.append(render.as_json(reading))
                if not options.json:
                    _print_reading(target.ljust(max(map(len, items)) + 2) if len(items) > 1 else "", reading)
        except AccessRefused as refusal:
            refusals.append(str(refusal))
            entries.append({"object": str(item), "error": str(refusal).rpartition(": ")[2], "code": refusal.code})
    if options.json:
        print_json(entries if len(options.objects) > 1 else entries[0])
    if refusals:
        sys.stdout.flush()
        raise CommandError("; ".join(refusals))


def _print_reading(label: str, reading: Reading) -> None:
    kind, value = reading.data
    if kind in ARRAYS and value and value[0].type in CONTAINERS:
        print(label + f"\n{' ' * len(label)}".join(map(showing.text, value)))
    else:
        print(f"{label}{render.number_or_text(reading)} {render.unit(reading)}".rstrip())


def _print_profile(rows: list[list[Reading]]) -> None:
    def title(column: Reading) -> str:
        item = addressing.parse(column.object)
        return "time" if item == CLOCK_TIME else showing.column_title(item.obis, item.index, render.unit(column))

    if rows:
        print_table(list(map(title, rows[0])), [list(map(render.number_or_text, row)) for row in rows])
    else:
        print("no rows", file=sys.stderr)


def _profile_json(name: str, rows: list[list[Reading]]) -> dict[str, object]:
    columns = [{"object": column.object, "unit": render.unit(column)} for column in (rows[0] if rows else [])]
    return {"object": name, "columns": columns, "rows": [list(map(render.scaled, row)) for row in rows]}


async def _set(client: Client, options: argparse.Namespace) -> None:
    item = addressing.parse(options.object)
    if "time:now" in options.value.lower():
        await client.get(options.meter, "name")  # the meter may take a while, and "now" must not go stale meanwhile
    try:
        value = literals.parse(options.value)
    except literals.NeedsType:
        value = literals.parse(options.value, await client.get(options.meter, options.object))
    await client.set(options.meter, options.object, value)
    print(json.dumps({"object": str(item), "result": "success"}, indent=2) if options.json else "success")


async def _action(client: Client, options: argparse.Namespace) -> None:
    item = addressing.parse(options.method, method=True)
    returned = await client.action(options.meter, options.method, literals.parse(options.value))
    if options.json:
        print_json({"object": str(item), "result": "success", "value": returned and showing.plain(returned)})
    else:
        print("success" if returned is None else showing.text(returned))
