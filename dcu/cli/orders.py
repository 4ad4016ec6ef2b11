"""What the commands share that give orders to the daemon on their own machine."""

import argparse
import asyncio
import os
from pathlib import Path
from typing import Any

from dcu import control
from dcu.cli.common import CommandError, Exit
from dcu.config.toml import INSTALLED

WATCH_INTERVAL = 1.0

_RESTART_PATIENCE = 120


def add_config(parser: argparse.ArgumentParser) -> None:
    default, meaning = os.environ.get("DCU_CONFIG") or INSTALLED, f"the daemon's ($DCU_CONFIG, else {INSTALLED})"
    parser.add_argument("--config", type=Path, default=default, metavar="FILE", help=meaning)


def add_meters(parser: argparse.ArgumentParser, meaning: str) -> None:
    # With "*", Python 3.11 takes no meters that come after an option.
    parser.add_argument("meters", nargs="+", default=[], metavar="METER", help=meaning).required = False


def chosen_meters(options: argparse.Namespace) -> list[str]:
    """Empty for --all."""
    if bool(options.meters) == options.all:
        raise CommandError("either name some meters, or give --all", Exit.USAGE)
    return list(options.meters)


def become_owner(state_dir: Path) -> int:
    """Files that root made there would be of no use to the daemon. Gives the user that we were."""
    user = os.geteuid()
    if user == 0 and state_dir.is_dir() and (owner := state_dir.stat()).st_uid:
        os.setgid(owner.st_gid)
        os.setuid(owner.st_uid)
    return user


async def ask(state_dir: Path, *request: object) -> Any:
    """Raises CommandError."""
    try:
        return await control.call_daemon(state_dir, *request)
    except control.NotRunning:
        problem = f"no daemon answers in {state_dir}; start it, and run this as root or as its user"
        raise CommandError(problem, Exit.NO_CONNECTION) from None
    except control.Unanswered:
        raise CommandError("the daemon did not answer, and may or may not have done it", Exit.NO_CONNECTION) from None
    except control.Declined as error:
        raise CommandError(str(error)) from None


async def ask_across_restart(state_dir: Path, *request: object) -> Any:
    """For a question that changes nothing."""
    for _ in range(_RESTART_PATIENCE):
        try:
            return await ask(state_dir, *request)
        except CommandError as error:
            if error.code is not Exit.NO_CONNECTION:
                raise
        await asyncio.sleep(1)
    return await ask(state_dir, *request)
