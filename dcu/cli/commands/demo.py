"""dcu demo: a simulated substation, and the ordinary daemon on its pseudo-terminal."""

import argparse
import contextlib
import fcntl
import json
import shlex
import shutil
import sys
from collections.abc import Iterator
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path

from dcu import control
from dcu.cli import orders
from dcu.cli.commands import demo_dlms, demo_web, keys, lab
from dcu.cli.common import CommandError, Commands, Exit, checked, start_logging, until_signalled, whole_number
from dcu.cli.supervisor import supervise
from dcu.clock import Clock
from dcu.config import settings
from dcu.config.settings import DCSAP_PORT
from dcu.files import write_whole
from dcu.lab import iec_bus
from dcu.lab.bus import FIRST_ADDRESS
from dcu.lab.cabinet import Cabinet
from dcu.lab.control import SOCKET, carry_out
from dcu.lab.substation import FAMILIES, MAX_METERS, MAX_ON_BUS, TIMINGS, Plan, Substation
from dcu.lab.tcp_port import HOST
from plc.emulator.line import INSTANT

_METERS = 12
_DAYS = 7
_SECURED = 4
_HEADING = "# dcu demo writes this file anew at each start.\n"


def register(commands: Commands) -> None:
    demo = commands.add_parser("demo", help="run the concentrator in a simulated substation, all on loopback")
    port = whole_number(0, 65535)
    demo.add_argument("--state", type=Path, default=lab.STATE, metavar="DIR", help="to keep and resume (%(default)s)")
    demo.add_argument("--meters", type=whole_number(0, MAX_METERS), metavar="N", help=f"on the power line ({_METERS})")
    demo.add_argument("--dcsap-port", type=port, default=DCSAP_PORT, metavar="P", help="0 for any (%(default)s)")
    demo.add_argument("--instant", action="store_true", help="no air time and no join delays")
    demo.add_argument("--loss", type=lab.percentage, default=0.0, metavar="PERCENT", help="of packets on the line (0)")
    demo.add_argument("--days", type=whole_number(0, 400), default=_DAYS, metavar="N", help="of history (%(default)s)")
    demo.add_argument("--seed", type=whole_number(0, 2**32), default=0, metavar="N", help="for loads, layout and loss")
    demo.add_argument("--plc", choices=list(TIMINGS), help="the kind of modem (prime)")
    demo.add_argument("--hybrid", action="store_true", help="on G3, reach every fifth meter by radio")
    demo.add_argument("--rs485", type=whole_number(0, MAX_ON_BUS), metavar="N", help="more meters, on a bus (0)")
    demo.add_argument(
        "--iec", type=whole_number(0, MAX_ON_BUS), metavar="N", help="IEC 62056-21 meters, and one in mode E (0)"
    )
    demo.add_argument("--family", choices=list(FAMILIES), help="of the meters on the line (energa)")
    demo.add_argument("--web-port", type=port, metavar="P", help=f"for the web UI; 0 for any ({demo_web.PORT} if free)")
    demo.add_argument("--dlms-port", type=port, metavar="P", help="serve standard DLMS, and print the keys; 0 for any")
    demo.add_argument(
        "--deliver-to", type=checked(demo_dlms.receiver), metavar="HOST:PORT", help="push results there; on loopback"
    )
    demo.set_defaults(run=lambda options: until_signalled(_run(options)))


async def _run(options: argparse.Namespace) -> None:
    start_logging("warning")
    folder, clock = options.state.absolute(), Clock()
    config = folder / "dcu.toml"
    with _claim(folder):
        if config.exists() and not config.read_bytes().startswith(_HEADING.encode()):
            raise CommandError(f"{config} is not the demo's, and would be overwritten; choose another --state")
        web_port = demo_web.choose_port(options.web_port, options.dcsap_port)
        plan = _plan(folder / "lab.json", options, clock)
        substation = Substation(folder, plan, INSTANT if options.instant else TIMINGS[plan.plc], clock, options.loss)
        _ = substation.balancing.instrument  # its history takes seconds in a large lab, and the modem must not stall
        await substation.start()
        async with contextlib.AsyncExitStack() as stack:
            stack.push_async_callback(substation.stop)
            plan = replace(plan, balancing_port=substation.balancing_port.number)
            # The same number at each start, or a list that a head-end has set would give way to the file's new one.
            cabinet = stack.enter_context(contextlib.closing(Cabinet(folder, clock, ntp_port=plan.balancing_port)))
            (folder / "lab.json").write_text(json.dumps(asdict(plan)) + "\n")
            dlms = demo_dlms.configuration(options.dlms_port, options.deliver_to)
            config.write_text(_configuration(folder, options.dcsap_port, web_port, plan, cabinet) + dlms)
            if substation.key_list:
                write_whole(folder / "keys.csv", substation.key_list.encode(), private=True)
                await keys.fill_gaps(settings.load(config), clock, substation.key_list.encode())
            user = await demo_web.provide_user(settings.load(config), clock, folder / "web-password")
            own_keys = await demo_dlms.provide_keys(settings.load(config), clock, folder) if dlms else []

            async def on_ready(line: str) -> None:
                port = int(line.rpartition(":")[2])
                web = await orders.ask(folder / "state", "web status")
                dlms_port = None if options.dlms_port is None else await demo_dlms.port(folder / "state")
                # So that a port chosen freely outlasts a restart.
                more = demo_dlms.configuration(dlms_port, options.deliver_to)
                config.write_text(_configuration(folder, port, web["port"], plan, cabinet) + more)
                doors = [f"Web UI: {demo_web.address(web)}  {user}"]
                doors += demo_dlms.welcome(dlms_port, options.deliver_to, own_keys)
                print(_welcome(options, substation, plan, port, doors), flush=True)

            async with control.serving(folder / SOCKET, partial(carry_out, substation, cabinet)):
                await supervise(config, folder / "dcu.pid", on_ready)


@contextlib.contextmanager
def _claim(folder: Path) -> Iterator[None]:
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        lock = (folder / "lab.lock").open("w")
    except OSError as error:
        raise CommandError(f"cannot use {folder}: {error.strerror}", Exit.USAGE) from None
    with lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise CommandError(f"a demo is running in {folder} already; stop it, or choose another --state") from None
        yield


def _plan(path: Path, options: argparse.Namespace, clock: Clock) -> Plan:
    """A substation that resumes keeps its seed and its history, but may gain or lose meters."""
    plan = Plan(
        _METERS,
        int(clock.now()) - options.days * 86400,
        options.seed,
        options.family or "energa",
        secured=_SECURED,
        plc=options.plc or "prime",
    )
    if path.exists():
        try:
            saved = json.loads(path.read_text())
            plan = Plan(
                family=saved.pop("family"),
                plc=saved.pop("plc"),
                radio=bool(saved.pop("radio")),
                **{key: int(value) for key, value in saved.items()},
            )
            FAMILIES[plan.family], TIMINGS[plan.plc]
        except (ValueError, TypeError, AttributeError, KeyError):
            raise CommandError(f"{path} is damaged; delete it to give the meters a new history") from None
    if options.family not in (None, plan.family) or options.plc not in (None, plan.plc):
        what = f"{plan.family} meters on {plan.plc.upper()}"
        raise CommandError(f"the demo in {path.parent} has {what}; choose another --state", Exit.USAGE)
    if options.hybrid and plan.plc != "g3":
        raise CommandError("--hybrid needs --plc g3", Exit.USAGE)
    plan = replace(
        plan, radio=plan.radio or options.hybrid, on_bus=plan.on_bus if options.rs485 is None else options.rs485
    )
    plan = plan if options.iec is None else replace(plan, iec=options.iec)
    return plan if options.meters is None else replace(plan, meters=options.meters)


def _configuration(folder: Path, port: int, web_port: int, plan: Plan, cabinet: Cabinet) -> str:
    url = json.dumps(f"hdlc://{folder / 'rs485'}", ensure_ascii=False)
    on_bus = "".join(f"\n[[wired]]\nurl = {url}\naddress = {FIRST_ADDRESS + n}\n" for n in range(plan.on_bus))
    on_bus += iec_bus.configuration(folder, plan.iec)
    return f"""{_HEADING}state_dir = "state"
timezone = "{FAMILIES[plan.family][0].zone}"

[dcsap]
listen = "{HOST}:{port}"

[web]
listen = "{HOST}:{web_port}"
plain_http = true

[modem]
kind = "{plan.plc}"
port = "modem"

[[wired]]
url = "tcp://{HOST}:{plan.balancing_port}"
{on_bus}
{cabinet.configuration}"""


def _welcome(options: argparse.Namespace, substation: Substation, plan: Plan, port: int, doors: list[str]) -> str:
    program = Path(sys.argv[0])
    on_path = shutil.which("dcu")
    if program.name != "dcu":
        dcu = shlex.join([sys.executable, "-m", "dcu"])
    else:
        dcu = "dcu" if on_path and program.samefile(on_path) else shlex.quote(sys.argv[0])
    meter = (substation.households or [substation.balancing])[0].name
    at = "" if port == DCSAP_PORT else f" --port {port}"
    state = "" if options.state == lab.STATE else f" --state {shlex.quote(str(options.state))}"
    tries = [
        f"meters{at}",
        f"topology{at}",
        f"get{at} {meter} 1.8.0 power clock",
        f"get{at} {meter} load-profile --from 6h",
    ]
    config = shlex.quote(str(options.state / "dcu.toml"))
    tries.append(f"export --config {config} --completeness")
    if substation.households:
        tries += [f"action{at} {meter} disconnect", f"lab{state} status", f"lab{state} cover open {meter}"]
        tries.append(f"lab{state} power off {substation.households[-1].name}")
    tries += [f"lab{state} case open top", f"host status --config {config}"]
    tries.append(f"events{at} --follow")
    pace = "at once" if options.instant else "over the next minute" if plan.plc == "g3" else "over the next seconds"
    return "\n".join(
        [
            f"ready: DCSAP on {HOST}:{port}, with {plan.meters} {plan.plc.upper()} meters and a balancing meter",
            "",
            *doors,
            "",
            f"The meters join {pace}. In another terminal, try:",
            "",
            *(f"  {dcu} {command}" for command in tries),
            "",
            "Ctrl-C stops the demo; run it again to resume.",
            "",
        ]
    )
