"""A backup, streamed to the browser, so that it needs no room on the unit."""

import asyncio
import contextlib
from collections.abc import AsyncGenerator, AsyncIterator, Generator
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime
from weakref import WeakSet

from dcu.recovery import backup
from dcu.recovery.archive import BackupError
from webui.parts import Parts
from webui.routing import BadInput, Conflict, Data, File, Request, Role, action, view

_busy: WeakSet[Parts] = WeakSet()


@view("/settings/backup", Role.READER, "settings/backup.html")
async def about(request: Request) -> Data:
    """`database_bytes`, about which a backup has, and the `shortest_passphrase`."""
    return {"database_bytes": request.parts.database.used_bytes(), "shortest_passphrase": backup.SHORTEST_PASSPHRASE}


@action("/settings/backup", Role.ADMINISTRATOR, refusals=(BackupError,))
async def download(request: Request) -> File:
    """Gives a backup for `dcu restore`, encrypted under `passphrase`. If `again` is given, it must be the same."""
    parts, passphrase = request.parts, request.secret("passphrase").strip()
    if "again" in request.values and request.secret("again").strip() != passphrase:
        raise BadInput("The two passphrases differ.", "again")
    pieces = _pieces(parts, passphrase, request.who)
    beginning = await anext(pieces)  # whatever is wrong by then still gets its page

    async def whole() -> AsyncIterator[bytes]:
        async with contextlib.aclosing(pieces):
            yield beginning
            async for piece in pieces:
                yield piece

    now = datetime.fromtimestamp(parts.clock.now(), parts.settings.zone)
    return File(f"{parts.host.identity.name}-{now:%Y%m%d-%H%M}.backup", "application/octet-stream", whole())


async def _pieces(parts: Parts, passphrase: str, who: str) -> AsyncGenerator[bytes, None]:
    """All in one thread, so that the end of a download that breaks off waits for the piece under way."""
    contents, loop = backup.Contents(), asyncio.get_running_loop()
    try:
        source = backup.stream(parts.settings, passphrase, parts.clock.now(), contents)
    except BackupError as error:
        raise BadInput(str(error), "passphrase") from None
    if parts in _busy:
        raise Conflict("another backup is being downloaded; try again when that has ended")
    _busy.add(parts)
    thread, outcome = ThreadPoolExecutor(1, "backup"), "broke off"

    def take() -> bytes:
        return next(source, b"")

    try:
        parts.events.audit(who, "the download of a backup begins")
        await parts.database.flush()  # a disk that fails is a reason to go on
        yield await loop.run_in_executor(thread, lambda: take() + take())  # the header, and the first records
        while piece := await loop.run_in_executor(thread, take):
            yield piece
        outcome = "; ".join(["is complete", *contents.warnings])
    except BackupError as error:
        outcome = f"failed: {error}"
        raise
    finally:
        parts.events.audit(who, f"the download of a backup {outcome}")
        _busy.discard(parts)
        if isinstance(source, Generator):  # it holds a snapshot of the database
            loop.run_in_executor(thread, source.close)
        thread.shutdown(wait=False)
