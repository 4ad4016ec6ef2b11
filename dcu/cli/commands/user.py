"""dcu user: who may use the web UI and its API, on the concentrator's own machine."""

import argparse
import getpass
import sys
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from dcu import control
from dcu.cli import orders
from dcu.cli.common import CommandError, Commands, Exit, add_verb, print_json, print_table
from dcu.cli.wiring import core, user_orders
from dcu.clock import Clock
from dcu.config import settings
from dcu.files import decode_text, read_at_most
from dcu.security import passwords
from dcu.security.accounts import Accounts, Role, spelled
from dcu.store.database import StoreError
from webui.sessions import Sessions

_LONGEST_FILE = 4096
_ROLES = [role.value for role in reversed(Role)]
_PLAIN = {
    "remove": ("remove a user, with their sessions and tokens", "is removed"),
    "unlock": ("lift a lock-out", "is not locked"),
    "logout": ("end a user's sessions", "is logged out"),
}


def register(commands: Commands) -> None:
    user = commands.add_parser("user", help="set the users of the web UI, and tokens for its API")
    verbs = user.add_subparsers(required=True, metavar="VERB", dest="verb")

    def verb(among: Commands, name: str, text: str, run: Any, *words: str) -> argparse.ArgumentParser:
        parser = add_verb(among, name, text, allow_abbrev=False)
        for word in words:
            parser.add_argument(word, metavar=word.upper())
        orders.add_config(parser)
        parser.set_defaults(run=run)
        return parser

    add = verb(verbs, "add", "add a user", _add, "name")
    add.add_argument("--role", choices=_ROLES, help="needed once there is an administrator")
    for parser in (add, verb(verbs, "password", "set a password, which ends sessions and tokens", _password, "name")):
        source = "its one line is the password; without it, standard input is read or the terminal asked"
        parser.add_argument("--password-file", type=Path, metavar="FILE", help=source)
    role = verb(verbs, "role", "change a role, which ends sessions and tokens", _role, "name")
    role.add_argument("role", choices=_ROLES)
    for name, (text, _) in _PLAIN.items():
        verb(verbs, name, text, _plain, "name")
    verb(verbs, "list", "show the users", _list).add_argument("--json", action="store_true")

    tokens = verbs.add_parser("tokens", help="list, add or revoke API tokens").add_subparsers(
        required=True, metavar="VERB"
    )
    verb(tokens, "list", "show the tokens, without their secrets", _tokens).add_argument("--json", action="store_true")
    add = verb(tokens, "add", "make a token for a user, and print it this once", _add_token, "name", "token")
    add.add_argument("--role", choices=_ROLES, help="a lesser one than the user's")
    verb(tokens, "revoke", "revoke a user's token", _revoke_token, "name", "token")


async def _order(config: settings.Settings, *request: object) -> Any:
    """Through the daemon, or straight to the database if none runs."""
    try:
        try:
            return await control.call_daemon(config.state_dir, "user", *request)
        except control.NotRunning:
            who, clock = core.user_name(orders.become_owner(config.state_dir)), Clock()
        async with core.opened(config, clock) as parts:
            accounts = Accounts(parts.database, parts.events, clock)
            return await user_orders.carry_out(accounts, Sessions(accounts, parts.events), list(request), who)
    except control.Unanswered:
        raise CommandError("the daemon did not answer; see dcu user list for what it has done") from None
    except (control.Declined, StoreError) as error:
        raise CommandError(str(error)) from None


def _new_password(options: argparse.Namespace) -> str:
    try:
        if options.password_file and str(options.password_file) != "-":
            text = decode_text(read_at_most(options.password_file, _LONGEST_FILE))
        elif not sys.stdin.isatty():
            text = decode_text(sys.stdin.buffer.read(_LONGEST_FILE))
        elif (text := getpass.getpass("Password: ")) != getpass.getpass("Once more: "):
            raise ValueError("the two passwords differ")
        passwords.vet(text, spelled(options.name))
    except EOFError:
        raise CommandError("no password was given", Exit.USAGE) from None
    except ValueError as error:
        cause = "the password is not UTF-8" if isinstance(error, UnicodeError) else error
        raise CommandError(
            f"{options.password_file}: {cause}" if options.password_file else str(cause), Exit.USAGE
        ) from None
    return text


async def _add(options: argparse.Namespace) -> None:
    """The password is read first, since an order may give up root's rights."""
    config, password = settings.load(options.config), _new_password(options)
    role = await _order(config, "add", options.name, options.role, password)
    print(f"{spelled(options.name)} is added as {role}")
    if not config.web:
        print(f"dcu: {config.path} has no [web] section, so no web UI is served yet", file=sys.stderr)


async def _password(options: argparse.Namespace) -> None:
    await _order(settings.load(options.config), "password", options.name, _new_password(options))
    print(f"{spelled(options.name)} has a new password, and no sessions or tokens")


async def _role(options: argparse.Namespace) -> None:
    await _order(settings.load(options.config), "role", options.name, options.role)
    print(f"{spelled(options.name)} has the role {options.role}")


async def _plain(options: argparse.Namespace) -> None:
    await _order(settings.load(options.config), options.verb, options.name)
    print(f"{spelled(options.name)} {_PLAIN[options.verb][1]}")


async def _list(options: argparse.Namespace) -> None:
    users = await _order(settings.load(options.config), "list")
    if options.json:
        print_json(users)
    elif users:
        locks = [f"for {user['locked_seconds']} s" if user["locked_seconds"] else "no" for user in users]
        rows = [(user["name"], user["role"], user["sessions"], lock) for user, lock in zip(users, locks, strict=True)]
        print_table(("NAME", "ROLE", "SESSIONS", "LOCKED"), rows)
    else:
        print("there is no user; dcu user add NAME makes the first administrator")


async def _tokens(options: argparse.Namespace) -> None:
    tokens = await _order(settings.load(options.config), "tokens")
    if options.json:
        print_json(tokens)
    else:
        rows = [(t["user"], t["name"], t["role"], f"{datetime.fromtimestamp(t['created'], UTC):%F}") for t in tokens]
        print_table(("USER", "TOKEN", "ROLE", "MADE"), rows)


async def _add_token(options: argparse.Namespace) -> None:
    print(await _order(settings.load(options.config), "add token", options.name, options.token, options.role))


async def _revoke_token(options: argparse.Namespace) -> None:
    await _order(settings.load(options.config), "revoke token", options.name, options.token)
    print(f"{spelled(options.token)} is revoked")
