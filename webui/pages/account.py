"""Users and tokens: one's own account, and everybody's for an administrator."""

from dcu.security import passwords
from dcu.security.accounts import RANGES, Rules, spelled
from webui.errors import Problem
from webui.routing import BadInput, Data, Done, NotFound, Request, Role, action, view

ACCESS = "/settings/access"


@view("/account", Role.READER, "access/account.html")
async def account(request: Request) -> Data:
    """Who is asking: `name`, the `role` that this request has, and the user's `tokens`, each with `user`, `name`,
    `role` and `created`.
    """
    return {"name": request.user, "role": request.role, "tokens": _tokens(request, request.user)}


# These three are not for scripts: a token must not make itself an heir, or act beyond its role as its user.


@action("/account/password", Role.READER, api=False)
async def change_own_password(request: Request) -> Done:
    parts, password = request.parts, _new_password(request, request.user)
    try:
        await parts.sessions.check(request.user, request.secret("current"), request.peer)
    except Problem as problem:
        raise (BadInput("The present password is wrong.", "current") if problem.status == 403 else problem) from None
    await parts.accounts.set_password(request.user, password, request.who)
    request.session = parts.sessions.begin(parts.accounts.book.user(request.user), request.peer)
    return Done("Your password is changed. Your other sessions and your tokens have ended.")


@action("/account/tokens", Role.READER, api=False)
async def add_own_token(request: Request) -> Done:
    return await _add_token(request, request.user)


@action("/account/tokens/{token}/revoke", Role.READER, api=False)
async def revoke_own_token(request: Request) -> Done:
    return await _revoke_token(request, request.user)


@view(ACCESS, Role.ADMINISTRATOR, "access/users.html")
async def access(request: Request) -> Data:
    """`users`, each with `name`, `role`, its number of `sessions` and `locked_seconds`; all `tokens`; the open
    `sessions`, each with `user`, `address` and `idle_seconds`; the log-in `rules`; and the web server's `certificate`,
    null on plain HTTP, with its SHA-256 `fingerprint`, `self_signed`, and the `problem` with a configured one.
    """
    parts, certificate = request.parts, request.parts.certificate
    return {
        "users": [parts.sessions.describe(user) for _, user in sorted(parts.accounts.book.users.items())],
        "tokens": _tokens(request, None),
        "sessions": [
            {"user": one.user.name, "address": one.peer, "idle_seconds": int(one.idle)} for one in parts.sessions.all()
        ],
        "rules": parts.accounts.book.rules._asdict(),
        "certificate": certificate
        and {"fingerprint": certificate.fingerprint, "self_signed": certificate.is_own, "problem": certificate.problem},
    }


@action(f"{ACCESS}/rules", Role.ADMINISTRATOR)
async def set_rules(request: Request) -> Done:
    """A name is locked for `lock_minutes` (1-1440) after `failures` (1-100) wrong passwords in a row. A session ends
    after `idle_minutes` (1-1440), and at most `sessions` (1-64) are open. What is left out stays as it is.
    """
    accounts = request.parts.accounts
    wanted = {name: request.number(name, *RANGES[name], now) for name, now in accounts.book.rules._asdict().items()}
    await accounts.set_rules(Rules(**wanted), request.who)
    return Done("The log-in rules are saved.", {"rules": wanted})


@action(f"{ACCESS}/users", Role.ADMINISTRATOR)
async def add_user(request: Request) -> Done:
    """Adds the user `name`, with a `password` and a `role`: `reader`, `operator` or `administrator`."""
    name, role = spelled(request.text("name")), Role(request.choice("role", list(Role)))
    await request.parts.accounts.add(name, role, _new_password(request, name), request.who)
    return Done(f"{name} is added as {role}.")


@view(f"{ACCESS}/users/{{name}}", Role.ADMINISTRATOR, "access/user.html")
async def user(request: Request) -> Data:
    """One user as in the list, with their `tokens`."""
    name = _named(request)
    return request.parts.sessions.describe(request.parts.accounts.book.user(name)) | {"tokens": _tokens(request, name)}


@action(f"{ACCESS}/users/{{name}}/password", Role.ADMINISTRATOR)
async def set_password(request: Request) -> Done:
    """Sets `password`. It ends the user's sessions and tokens, and lifts a lock."""
    name = _named(request)
    await request.parts.accounts.set_password(name, _new_password(request, name), request.who)
    return Done(f"{name} has a new password, and no sessions or tokens.")


@action(f"{ACCESS}/users/{{name}}/role", Role.ADMINISTRATOR)
async def set_role(request: Request) -> Done:
    """Sets `role`. A change ends the user's sessions and tokens. The last administrator stays one."""
    name, role = _named(request), Role(request.choice("role", list(Role)))
    await request.parts.accounts.set_role(name, role, request.who)
    return Done(f"{name} has the role {role}.")


@action(f"{ACCESS}/users/{{name}}/unlock", Role.ADMINISTRATOR)
async def unlock(request: Request) -> Done:
    """Lifts a lock-out."""
    request.parts.sessions.unlock(name := _named(request), request.who)
    return Done(f"{name} is not locked.")


@action(f"{ACCESS}/users/{{name}}/logout", Role.ADMINISTRATOR)
async def log_out(request: Request) -> Done:
    """Ends the user's sessions."""
    request.parts.sessions.end_all_of(name := _named(request), request.who)
    return Done(f"{name} is logged out.")


@action(f"{ACCESS}/users/{{name}}/remove", Role.ADMINISTRATOR)
async def remove(request: Request) -> Done:
    """Removes the user, with their sessions and tokens, unless it is the last administrator."""
    await request.parts.accounts.remove(name := _named(request), request.who)
    return Done(f"{name} is removed.", to=ACCESS)


@action(f"{ACCESS}/users/{{name}}/tokens", Role.ADMINISTRATOR)
async def add_token(request: Request) -> Done:
    """Makes a token called `label`, with the user's role or a lesser `role`. Gives `token`, this once."""
    return await _add_token(request, _named(request))


@action(f"{ACCESS}/users/{{name}}/tokens/{{token}}/revoke", Role.ADMINISTRATOR)
async def revoke_token(request: Request) -> Done:
    """Revokes the token of that name."""
    return await _revoke_token(request, _named(request))


def _named(request: Request) -> str:
    try:
        return request.parts.accounts.book.user(request.path["name"]).name
    except ValueError as error:
        raise NotFound(str(error)) from None


def _new_password(request: Request, name: str) -> str:
    password = request.secret("password")
    try:
        passwords.vet(password, name)
    except ValueError as error:
        raise BadInput(str(error), "password") from None
    if "again" in request.values and request.secret("again") != password:
        raise BadInput("The two passwords differ.", "again")
    return password


def _tokens(request: Request, name: str | None) -> list[Data]:
    return [token.describe() for token in sorted(request.parts.accounts.book.tokens) if name in (None, token.user)]


async def _add_token(request: Request, name: str) -> Done:
    role = request.choice("role", list(Role), "")
    token = await request.parts.accounts.add_token(
        name, request.text("label"), Role(role) if role else None, request.who
    )
    return Done("The token is made.", {"token": token})


async def _revoke_token(request: Request, name: str) -> Done:
    await request.parts.accounts.revoke_token(name, request.path["token"], request.who)
    return Done("The token is revoked.")
