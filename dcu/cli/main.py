"""The dcu command."""

import argparse
import asyncio
import importlib
import io
import os
import signal
import sys
from collections.abc import Sequence

from dcu import __version__
from dcu.cli.common import CommandError, Exit
from dcu.config.toml import INSTALLED, ConfigError

# Only the module in use is loaded: a small board starts faster, and the daemon never holds the lab in memory.
_MODULES = {
    "demo": ["demo"],
    "lab": ["lab"],
    "serve": ["serve"],
    "check_config": ["check-config"],
    "client": ["meters", "get", "set", "action"],
    "events": ["events"],
    "export": ["export"],
    "network": ["topology", "network"],
    "modem": ["modem"],
    "trace": ["trace"],
    "keys": ["keys"],
    "user": ["user"],
    "tls": ["tls"],
    "firmware": ["firmware"],
    "broadcast": ["broadcast"],
    "backup": ["backup", "restore"],
    "doctor": ["doctor"],
    "bundle": ["bundle"],
    "helper": ["helper"],
    "host": ["host"],
}


def main(arguments: Sequence[str] | None = None) -> int:
    arguments = sys.argv[1:] if arguments is None else arguments
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    parser = argparse.ArgumentParser(
        prog="dcu", description="An open data concentrator for smart meters. New here? Run: dcu demo"
    )
    parser.add_argument("--version", action="version", version=f"dcu-gateway {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND")
    for module in [name for name, offered in _MODULES.items() if arguments and arguments[0] in offered] or _MODULES:
        importlib.import_module(f"dcu.cli.commands.{module}").register(commands)
    options = parser.parse_args(arguments)
    if "run" not in options:
        parser.print_help(sys.stderr)
        return Exit.USAGE
    try:
        asyncio.run(options.run(options))
        sys.stdout.flush()
    except (CommandError, ConfigError) as error:
        print(f"dcu: {error}", file=sys.stderr)
        if str(error).startswith(f"{INSTALLED}:") and not INSTALLED.parent.exists():
            print("dcu: without the package, name the configuration with --config or DCU_CONFIG", file=sys.stderr)
        return error.code if isinstance(error, CommandError) else Exit.USAGE
    except KeyboardInterrupt:
        return 128 + signal.SIGINT
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python complains again as it exits
        return 128 + signal.SIGPIPE
    return Exit.OK
