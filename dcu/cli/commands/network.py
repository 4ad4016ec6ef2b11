"""dcu topology and dcu network: the power line, over DCSAP."""

import argparse
import contextlib
import json
from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from typing import Any

from dcu.api import AccessRefused, Client, DcsapError, MeterInfo
from dcu.cli import connecting
from dcu.cli.common import CommandError, Commands, Exit, add_verb, print_json, print_table
from dcu.config import values
from dcu.dlms.data import Data, array, octets, printable
from dcu.dlms.services import Code
from dcu.line.admission import ListName, opens_to_anyone, put_out
from dcu.objects import numbers

_LISTS = {"allow": "network/4", "deny": "network/5"}
_CARRIERS = {number: name for name, number in numbers.CARRIERS.items()}

_Node = dict[str, Any]


def register(commands: Commands) -> None:
    def add(verbs: Commands, name: str, command: connecting.Command, summary: str) -> argparse.ArgumentParser:
        parser = add_verb(verbs, name, summary)
        connecting.add_options(parser)
        parser.set_defaults(run=partial(connecting.run, command))
        return parser

    topology = add(commands, "topology", _topology, "show who reaches the modem through whom")
    topology.add_argument("--measure", action="store_true", help="first ask each meter afresh; this takes air time")

    verbs = commands.add_parser("network", help="manage the power line").add_subparsers(required=True, metavar="VERB")
    add(verbs, "status", _status, "show the modem's counters, and the allow and deny lists")
    for name, summary in (("allow", "admit only those on this list, unless it is empty"), ("deny", "keep these out")):
        parser = add(verbs, name, partial(_edit, name), summary)
        parser.add_argument("nodes", nargs="*", metavar="NODE", help="a MAC address, or a listed meter's name or id")
        parser.add_argument("--remove", action="store_true", help="take them off the list")
        parser.add_argument("--all", action="store_true", help="all listed meters; with --remove, the whole list")
        parser.add_argument("--force", action="store_true", help="even if that puts out meters that are not named")
    add(verbs, "rotate-key", _rotate, "give a G3 network a new group key")


async def _get(client: Client, target: str) -> Data:
    try:
        return await client.get("dcu", target)
    except AccessRefused as error:
        if error.code == Code.OBJECT_UNDEFINED:
            raise CommandError("this concentrator has no modem configured") from None
        raise


async def _nodes(client: Client) -> list[_Node]:
    entries, names = (await _get(client, "network/2")).as_array(), {m.device_id: m.name for m in await client.meters()}
    nodes = []
    for entry in entries:
        device_id, mac, address, parent, level, phase, snr, hops = (field.value for field in entry.as_fields(8))
        node = {"name": names.get(device_id), "device_id": device_id or None, "mac": mac.hex(":"), "address": address}
        node |= {"parent": parent.hex(":") if parent else None, "level": level, "phase": phase or None}
        nodes.append(node | {"snr": None if snr is None else snr / 10, "hops": [_CARRIERS[hop.value] for hop in hops]})
    return sorted(nodes, key=lambda node: (node["name"] is None, node["name"], node["mac"]))


async def _topology(client: Client, options: argparse.Namespace) -> None:
    for node in await _nodes(client) if options.measure else ():
        with contextlib.suppress(AccessRefused, DcsapError):
            if node["device_id"]:
                await client.action(node["device_id"], "measure")
    nodes = await _nodes(client)
    if options.json:
        print_json(nodes)
        return
    rows = [
        [
            indent + (node["name"] or "(no name yet)"),
            *("-" if node[key] is None else node[key] for key in ("device_id", "mac", "level")),
            f"L{node['phase']}" if node["phase"] else "-",
            "-" if node["snr"] is None else f"{node['snr']:.0f} dB",
            " ".join(node["hops"]) or "-",
        ]
        for indent, node in _tree(nodes)
    ]
    print_table(("METER", "ID", "MAC", "LEVEL", "PHASE", "SNR", "HOPS"), rows)


def _tree(nodes: list[_Node]) -> Iterator[tuple[str, _Node]]:
    """One whose parent is not known stands at the left, as does one in a loop of paths from different moments."""
    children, unseen = defaultdict(list), {node["mac"]: node for node in nodes}
    for node in nodes:
        children[node["parent"] if node["parent"] in unseen else None].append(node)

    def branch(node: _Node, own: str, below: str) -> Iterator[tuple[str, _Node]]:
        if unseen.pop(node["mac"], None):
            yield own, node
            for child in children[node["mac"]]:
                is_last = child is children[node["mac"]][-1]
                yield from branch(child, below + ("`- " if is_last else "|- "), below + ("   " if is_last else "|  "))

    for node in (*children[None], *nodes):
        yield from branch(node, "", "")


async def _macs(client: Client, name: str) -> set[str]:
    return {entry.as_bytes().hex(":") for entry in (await _get(client, _LISTS[name])).as_array()}


async def _status(client: Client, options: argparse.Namespace) -> None:
    medium, is_up, is_rotating = (field.value for field in (await _get(client, "network/6")).as_fields(3))
    figures = [entry.as_fields(2) for entry in (await _get(client, "network/3")).as_array()] if is_up else []
    counters = {printable(name.as_bytes()): value.as_int() for name, value in figures}
    lists = {name: sorted(await _macs(client, name)) for name in _LISTS}
    kind = next(name for name, number in numbers.MEDIA.items() if number == medium)
    if options.json:
        print_json({"modem": kind, "up": is_up, "rotating": is_rotating, "counters": counters, **lists})
        return
    rows: list[tuple[str, object]] = [("allow", mac) for mac in lists["allow"] or ["anyone"]]
    rows += [*(("deny", mac) for mac in lists["deny"] or ["nobody"]), *counters.items()]
    print_table(("modem", f"{kind}, {'up' if is_up else 'down'}" + ", changing its group key" * is_rotating), rows)


async def _mac_of(client: Client, text: str, meters: list[MeterInfo], size: int) -> str:
    try:
        return values.mac_address(text, size).hex(":")
    except ValueError:
        if ":" in text:
            raise
    device_id = await client.device_id(text)
    if mac := next((meter.mac for meter in meters if meter.device_id == device_id), ""):
        return mac
    raise ValueError(f"{text!r} is neither a MAC address nor a meter on the power line")


async def _edit(name: str, client: Client, options: argparse.Namespace) -> None:
    if not (options.nodes or options.all):
        raise ValueError("name some nodes, or give --all; dcu network status shows the lists")
    size = 6 if (await _get(client, "network/6")).value[0].value == numbers.MEDIA["prime"] else 8
    meters, before = (
        [meter for meter in await client.meters() if len(meter.mac) == 3 * size - 1],
        await _macs(client, name),
    )
    named = {await _mac_of(client, text, meters, size) for text in options.nodes}
    if options.all:
        named |= before if options.remove else {meter.mac for meter in meters}
    after = before - named if options.remove else before | named
    present = {meter.mac: meter.name for meter in meters if meter.present}
    if (others := put_out(ListName(name), after, named, present)) and not options.force:
        advice = "add --all to allow them too, or --force"
        raise CommandError(
            f"that would put out {len(others)} meters, such as {present[others[0]]}; {advice}", Exit.USAGE
        )
    if opens_to_anyone(ListName(name), before, after) and not (options.all or options.force):
        raise CommandError("an empty allow list admits anyone; give --force if you mean that", Exit.USAGE)
    await client.set("dcu", _LISTS[name], array(octets(bytes.fromhex(mac.replace(":", ""))) for mac in after))
    print(
        json.dumps({name: sorted(after)}, indent=2) if options.json else f"addresses on the {name} list: {len(after)}"
    )


async def _rotate(client: Client, options: argparse.Namespace) -> None:
    try:
        await client.action("dcu", "network/1")
    except AccessRefused as error:
        causes: dict[int | None, str] = {
            Code.OBJECT_UNDEFINED: "only a G3 network has a group key",
            Code.TEMPORARY_FAILURE: "the modem is down, or the key is being changed already",
        }
        raise CommandError(causes.get(error.code, str(error))) from None
    print(json.dumps({"result": "begun"}) if options.json else "begun; dcu events --follow shows how it ends")
