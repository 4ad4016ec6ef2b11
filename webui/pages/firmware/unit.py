"""The concentrator's own update."""

from dcu.firmware.status import Busy, UpdateFailed
from webui.filters import size
from webui.pages.firmware.shared import file_or_url
from webui.routing import BadInput, Conflict, Data, Done, Request, Role, action, upload, view

_LARGEST_BUNDLE = 128 * 1024 * 1024
"""Whatever update.max_megabytes allows: an upload is on the flash twice for a moment."""


def _limit(request: Request) -> int:
    return min(request.parts.settings.update.limit, _LARGEST_BUNDLE)


@view("/firmware/unit", Role.READER, "firmware/unit.html")
async def unit(request: Request) -> Data:
    """The concentrator's `version` and `model`, the `most_bytes` of an upload, and its latest `update` or null.

    That has an `id`, a `time` in Unix seconds, `status`, `percent` and `text`. It is `running` until the new version's
    trial is over, though its status is success from the trial's start.
    """
    update = request.parts.own_update
    now = update.standing()
    latest = {"id": now.update_id, "time": now.time, "status": now.status, "percent": now.percent, "text": update.text}
    return {
        "version": now.version.decode(),
        "model": request.parts.settings.update.model,
        "most_bytes": _limit(request),
        "update": latest | {"running": update.is_running} if now.update_id else None,
    }


@upload("/firmware/unit/install", Role.ADMINISTRATOR, _LARGEST_BUNDLE, refusals=(Busy, UpdateFailed))
async def install(request: Request) -> Done:
    """Checks and installs the signed bundle in `file` or at `url`, and restarts. Gives the update's `id`."""
    update, source = request.parts.own_update, file_or_url(request)
    if isinstance(source, str):
        update_id = await update.start(source, None, request.who)
    else:
        if source.size > _limit(request):
            raise BadInput(f"The file is too large: a bundle has at most {size(_limit(request))}.", "file")
        offset = 0
        for piece in source.pieces():
            await update.receive(offset, piece)
            offset += len(piece)
        update_id = await update.start_received(source.name, request.who)
    return Done("The update is ordered.", {"id": update_id})


@action("/firmware/unit/abort", Role.ADMINISTRATOR, refusals=(Busy,))
async def abort(request: Request) -> Done:
    """Ends the concentrator's update, unless the installer has taken over."""
    update = request.parts.own_update
    if not await update.abort(update.standing().update_id, request.who):
        raise Conflict("No update is running.")
    return Done("The update is aborted.")
