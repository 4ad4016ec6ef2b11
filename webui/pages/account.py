"""One's own account."""

from webui.routing import Data, Request, Role, view


@view("/account", Role.READER, "access/account.html")
async def account(request: Request) -> Data:
    """Who is asking: `name` and `role`."""
    return {"name": request.user, "role": request.role}
