"""dcu serve and dcu check-config."""

import argparse
from pathlib import Path

from dcu.cli.common import CommandError, Commands, start_logging, until_signalled
from dcu.cli.daemon import running
from dcu.clock import Clock
from dcu.config import settings, toml
from dcu.config.settings import Settings
from dcu.config.values import DAY
from dcu.meters.families import Families
from dcu.store.database import StoreError


def register(commands: Commands) -> None:
    serve = commands.add_parser("serve", help="run the concentrator")
    serve.add_argument("--config", type=Path, required=True, metavar="FILE")
    serve.set_defaults(run=_serve)

    check = commands.add_parser("check-config", help="check a configuration file, and show what it says")
    which = check.add_mutually_exclusive_group(required=True)
    which.add_argument("file", type=Path, nargs="?", metavar="FILE")
    which.add_argument("--config", type=Path, metavar="FILE", help="the same, spelled as for serve")
    which.add_argument("--example", action="store_true", help="print a commented file to start from")
    check.set_defaults(run=_check)


async def _serve(options: argparse.Namespace) -> None:
    config = settings.load(options.config)
    start_logging(config.log_level)
    await until_signalled(_run(config))


async def _run(config: Settings) -> None:
    try:
        async with running(config, Clock()) as daemon:
            print(f"ready: DCSAP on {daemon.dcsap}", flush=True)
            await daemon.failed.wait()
    except StoreError as error:
        raise CommandError(str(error)) from None
    raise CommandError("stopped after an internal error; the log above shows it")


async def _check(options: argparse.Namespace) -> None:
    if options.example:
        print(toml.shipped("dcu.toml").read_text(), end="")
        return
    config = settings.load(options.file or options.config)
    families = Families(config)
    print(f"{config.path} is valid")
    print(f"  state     {config.state_dir}")
    print(f"  zone      {config.zone}")
    print(f"  DCSAP     {config.dcsap.listen}, for {', '.join(map(str, config.dcsap.allow)) or 'nobody'}")
    if modem := config.modem:
        missing = "" if Path(modem.port).exists() else " (not there now; the daemon will wait for it)"
        print(f"  modem     PRIME on {modem.port} at {modem.baud} bit/s{missing}")
    else:
        print("  modem     none")
    for entry in config.wired:
        details = [f"logical device {entry.server}"]
        details += [f"client {entry.client}"] if entry.client else []
        details += ["with a password"] if entry.password else []
        details += [f"family {entry.family}"] if entry.family else []
        print(f"  wired     tcp://{entry.endpoint}, {', '.join(details)}")
    print(f"  families  {', '.join(families.by_name)}")
    for task in config.collection.tasks:
        every = (
            f"every {task.every} s"
            if isinstance(task.every, int)
            else "once"
            if task.every == "once"
            else f"each {task.every}"
        )
        start = f" from {task.start.isoformat()}" if task.start else ""
        window = f", the last {task.window} s" if task.window else ""
        print(
            f"  task      {task.name}: {task.what} of {' '.join(task.meters)}{window}, {every}{start}, {task.priority}"
        )
    print(f"  keeps     {', '.join(f'{kind} {age // DAY} d' for kind, age in config.collection.retention.items())}")
    if config.web:
        print(f"  web       {config.web} (unused: this version has no web UI)")
