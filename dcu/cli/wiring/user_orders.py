"""The orders of dcu user. The daemon carries them out, or else the command itself."""

from typing import Any

from dcu.control import Declined, UnknownOrder
from dcu.security.accounts import Accounts, Role
from webui.sessions import Sessions


async def carry_out(accounts: Accounts, sessions: Sessions, request: list[Any], who: str) -> object:
    """Raises Declined."""
    try:
        match request:
            case ["list"]:
                return [sessions.describe(user) for _, user in sorted(accounts.book.users.items())]
            case ["add", str(name), str() | None as named, str(password)]:
                if not named and accounts.book.has_administrator:
                    raise Declined("there is an administrator already, so name the new user's role with --role")
                await accounts.add(name, given := Role(named or Role.ADMINISTRATOR), password, who)
                return given
            case ["password", str(name), str(password)]:
                await accounts.set_password(name, password, who)
            case ["role", str(name), str(role)]:
                await accounts.set_role(name, Role(role), who)
            case ["remove", str(name)]:
                await accounts.remove(name, who)
            case ["unlock", str(name)]:
                sessions.unlock(name, who)
            case ["logout", str(name)]:
                sessions.end_all_of(name, who)
            case ["tokens"]:
                return [token.describe() for token in sorted(accounts.book.tokens)]
            case ["add token", str(user), str(name), str() | None as role]:
                return await accounts.add_token(user, name, Role(role) if role else None, who)
            case ["revoke token", str(user), str(name)]:
                await accounts.revoke_token(user, name, who)
            case _:
                raise UnknownOrder
    except ValueError as error:
        raise Declined(str(error)) from None
    return None
