"""Importing a key list. Nothing of its content is ever shown."""

import asyncio

from dcu.meters.key_desk import KeyDesk
from dcu.security import key_list
from webui.filters import plural
from webui.routing import BadInput, Conflict, Data, Done, Request, Role, action, upload, view

_MOST_BYTES = 1024 * 1024
"""A larger upload would be written to the flash, in the clear."""


@view("/network/keys", Role.ADMINISTRATOR, "network/keys.html")
async def keys(request: Request) -> Data:
    """`group_key` is null but on G3, and there says whether the network's key is `changing`."""
    network = request.parts.network
    return {"group_key": {"changing": network.is_rotating} if network and not network.prime else None}


@upload("/network/keys/import", Role.ADMINISTRATOR, _MOST_BYTES)
async def import_keys(request: Request) -> Done:
    """Stores the keys of `file`, a CSV key list of up to 1 MiB: all of it, or nothing.

    With `keep_existing`, only what is not stored yet. Gives the number of `meters` that got something, how many of
    them are `unseen` so far, the number of `nodes` that got a PSK, and of the `ignored_columns`.
    """
    desk = KeyDesk(request.parts.registry, request.parts.keyring, request.parts.rotator)
    try:
        found = await asyncio.to_thread(key_list.parse, request.file().read())
        counts = await desk.load(found, request.who, keep_existing=request.flag("keep_existing"))
    except key_list.KeyListError as error:
        raise BadInput(f"The key list is refused, and nothing has changed: {error}", "file") from None
    words = f"Keys are stored for {plural(counts['meters'], 'meter')}"
    words += f", of which {counts['unseen']} not seen yet." if counts["unseen"] else "."
    if counts["nodes"]:
        words += f" A PSK is stored for {plural(counts['nodes'], 'node')}."
    if found.ignored:
        words += f" Left out: {plural(len(found.ignored), 'column')} of unknown meaning."
    return Done(words, counts | {"ignored_columns": len(found.ignored)})


@action("/network/keys/group", Role.ADMINISTRATOR)
async def change_group_key(request: Request) -> Done:
    """Begins to give a G3 network a new group key. A security event tells how it ends."""
    if not (network := request.parts.network) or network.prime:
        raise Conflict("Only a G3 network has a group key.")
    if not network.rotate_group_key(request.who):
        raise Conflict("The modem is down, or the key is being changed already.")
    return Done("The group key is being changed. An event will tell how that ended.")
