"""dcu serve."""

import argparse
import contextlib
import logging
from pathlib import Path

from dcu import __version__
from dcu.cli.commands.check_config import load_whole
from dcu.cli.common import CommandError, Commands, start_logging, until_signalled
from dcu.cli.wiring.daemon import Daemon, running
from dcu.clock import Clock
from dcu.config import settings
from dcu.config.settings import Settings
from dcu.config.toml import ConfigError
from dcu.host import systemd
from dcu.store.database import StoreError
from dcu.tasks import first_of

log = logging.getLogger(__name__)


def register(commands: Commands) -> None:
    serve = commands.add_parser("serve", help="run the concentrator")
    serve.add_argument("--config", type=Path, required=True, metavar="FILE")
    serve.set_defaults(run=_serve)


async def _serve(options: argparse.Namespace) -> None:
    config = settings.load(options.config)
    start_logging(config.log_level)
    if systemd.is_awaited() and not systemd.can_notify():
        log.warning("systemd waits to hear that we are ready, which takes systemd-python: install the extra [systemd]")
    await until_signalled(_run(config))


async def _run(config: Settings) -> None:
    while True:
        try:
            async with contextlib.AsyncExitStack() as stack:
                with systemd.starting():
                    daemon = await stack.enter_async_context(running(config, Clock()))
                _announce(daemon)
                await first_of(daemon.failed, daemon.restart)
                if daemon.failed.is_set():
                    raise CommandError("stopped after an internal error; the log above shows it")
                systemd.notify(STATUS="restarting", WATCHDOG=1)
        except StoreError as error:
            raise CommandError(str(error)) from None
        try:
            config, _ = load_whole(config.path)
            logging.getLogger().setLevel(config.log_level.upper())
        except ConfigError as error:
            log.error("%s; restarting with the settings as they were", error)


def _announce(daemon: Daemon) -> None:
    status = f"DCSAP on {daemon.dcsap}" + (f", with TLS on {daemon.dcsap_tls}" if daemon.dcsap_tls else "")
    print(f"ready: {status}", flush=True)
    if systemd.is_awaited():
        log.info("version %s is ready: %s", __version__, status)
        systemd.notify(READY=1, STATUS=status)
