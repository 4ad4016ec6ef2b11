"""dcu helper: does for the daemon the few things that need root."""

import asyncio
import contextlib
import logging
import os
import pwd
import socket
import stat
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from dcu.cli.common import CommandError, Commands, Exit, start_logging, until_signalled
from dcu.config import host, toml
from dcu.config.host import HostSettings, Mode
from dcu.config.toml import ConfigError
from dcu.host.root import helper_socket
from dcu.host.root.helper import Verbs
from dcu.host.root.machine import Machine
from dcu.recovery.owner import SERVICE_USER
from dcu.tcp import describe

log = logging.getLogger(__name__)


_FIRST_PASSED = 3


def register(commands: Commands) -> None:
    helper = commands.add_parser("helper", help="the root helper; systemd starts it when the daemon calls")
    helper.add_argument("--config", type=Path, required=True, metavar="FILE")
    helper.set_defaults(run=lambda options: until_signalled(_run(options.config)))


class _Configuration:
    """Read for each request, and only its [host], so that a mistake elsewhere does not stand in the way of an undo."""

    def __init__(self, path: Path) -> None:
        self._path = path.absolute()
        self._settings = self._read()
        self._problem = ""

    def __call__(self) -> HostSettings:
        try:
            self._settings, self._problem = self._read(), ""
        except ConfigError as error:
            if self._problem != str(error):
                log.error("%s; going on with the settings as they were", error)
            self._problem = str(error)
        return self._settings

    def _read(self) -> HostSettings:
        real = self._path.resolve()
        for part in (real, *real.parents, *self._path.parents):
            with contextlib.suppress(OSError):  # reading says it better
                status = part.stat()
                is_shared = status.st_mode & 0o022 and not (part != real and status.st_mode & stat.S_ISVTX)
                if is_shared or status.st_uid not in (0, os.geteuid()):
                    raise ConfigError(f"{part}: others than root can change it; give it to root, and chmod go-w")
        settings = host.host(toml.read(real).section("host"), lambda text: self._path.parent / text.strip())
        return settings if settings.mode is Mode.HELPER else replace(settings, mode=Mode.OFF)


async def _run(path: Path) -> None:
    start_logging("info")
    configuration = _Configuration(path)
    verbs = Verbs(Machine(), configuration)
    with _listener(configuration().socket) as listener:
        print(f"ready: the root helper on {listener.getsockname()}", flush=True)
        async with asyncio.TaskGroup() as parts:
            parts.create_task(verbs.run())
            parts.create_task(helper_socket.serve(listener, verbs, _is_allowed))


def _service_user() -> pwd.struct_passwd | None:
    try:
        return pwd.getpwnam(SERVICE_USER)
    except KeyError:
        return None


def _is_allowed(user: int) -> bool:
    service = _service_user()
    return user in (0, os.geteuid()) or (service is not None and user == service.pw_uid)


@contextlib.contextmanager
def _listener(path: Path) -> Iterator[socket.socket]:
    """The one that systemd passes, or else one of our own."""
    if os.environ.get("LISTEN_PID") == str(os.getpid()):
        if os.environ.get("LISTEN_FDS") != "1":
            raise CommandError("systemd must pass exactly one socket", Exit.USAGE)
        with socket.socket(fileno=_FIRST_PASSED) as passed:
            if passed.family != socket.AF_UNIX or not passed.getsockopt(socket.SOL_SOCKET, socket.SO_ACCEPTCONN):
                raise CommandError("the socket unit needs ListenStream= with a path, and Accept=no", Exit.USAGE)
            yield passed
        return
    with socket.socket(socket.AF_UNIX) as listener:
        try:
            with socket.socket(socket.AF_UNIX) as probe:
                if path.is_socket() and probe.connect_ex(str(path)):
                    path.unlink()
            listener.bind(str(path))
            path.chmod(0o660)
            if (service := _service_user()) and not os.geteuid():
                os.chown(path, 0, service.pw_gid)
        except OSError as error:
            raise CommandError(f"cannot listen on {path}: {describe(error)}") from None
        try:
            yield listener
        finally:
            path.unlink(missing_ok=True)
