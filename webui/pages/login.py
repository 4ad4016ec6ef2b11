"""Logging in and out."""

from webui.routing import ANYBODY, Data, Done, File, Request, Role, action, download, view


@view("/login", ANYBODY, "access/login.html", api=False)
async def form(request: Request) -> Data:
    return {"has_users": bool(request.parts.accounts.book.users)}


@action("/login", ANYBODY, api=False)
async def log_in(request: Request) -> Done:
    name, password = request.secret("name"), request.secret("password")
    request.values.pop("name", None)  # it may be the password, so it is not shown again
    request.session = await request.parts.sessions.log_in(name, password, request.peer, request.session)
    return Done("", to=request.secret("next") or "/")


@action("/logout", Role.READER, api=False)
async def log_out(request: Request) -> Done:
    if request.session:
        request.parts.sessions.end(request.session)
    request.session = None
    return Done("", to="/login")


@download("/session", ANYBODY, api=False)
async def session(request: Request) -> File:
    """An open page asks for this now and then, to learn that it has been logged out."""
    return File(None, "text/plain", b"")
