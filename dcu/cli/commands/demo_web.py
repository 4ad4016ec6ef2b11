"""The demo's web UI: its port, and its own user."""

import secrets
import socket
from pathlib import Path
from typing import Any

from dcu.cli.common import CommandError
from dcu.cli.wiring.core import opened
from dcu.clock import Clock
from dcu.config.settings import Settings
from dcu.control import Declined
from dcu.files import write_whole
from dcu.lab.tcp_port import HOST
from dcu.security import passwords
from dcu.security.accounts import Accounts, Role
from dcu.store.database import StoreError
from dcu.tcp import describe

PORT = 8080
USER = "demo"

_LETTERS = "abcdefghjkmnpqrstuvwxyz23456789"


def choose_port(wanted: int | None, dcsap_port: int) -> int:
    """Unless one is named, the usual one if that is free, and if DCSAP does not take just any either."""
    port = (PORT if dcsap_port else 0) if wanted is None else wanted
    try:
        socket.create_server((HOST, port)).close()
    except OSError as error:
        if wanted is None:
            return 0
        raise CommandError(f"cannot listen on {HOST}:{port} for the web UI: {describe(error)}") from None
    return port


def address(status: dict[str, Any]) -> str:
    if not status["on"]:
        return "switched off, until dcu host services web=1;"
    return f"{status['problem']};" if status["problem"] else f"http://{HOST}:{status['port']}/"


async def provide_user(settings: Settings, clock: Clock, path: Path) -> str:
    """Gives the words that tell how to log in. The password is kept at `path`."""
    try:
        async with opened(settings, clock) as core:
            accounts = Accounts(core.database, core.events, clock)
            user = accounts.book.users.get(USER)
            if user and path.exists():
                password = path.read_text(errors="replace").strip()
                if not await passwords.matches(password, user.password_hash):
                    return f"user {USER}, with the password that you have set; delete {path} for a new one"
            else:
                password = "-".join("".join(secrets.choice(_LETTERS) for _ in range(4)) for _ in range(3))
                write_whole(path, f"{password}\n".encode(), private=True)
                if user:
                    await accounts.set_password(USER, password, "the demo")
                else:
                    await accounts.add(USER, Role.ADMINISTRATOR, password, "the demo")
    except (StoreError, Declined, ValueError) as error:
        raise CommandError(str(error)) from None
    return f"user {USER}, password {password}"
