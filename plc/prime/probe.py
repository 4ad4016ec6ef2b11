"""Asks a port whether a PRIME modem is on it, with requests that change nothing."""

import contextlib

from plc.prime.board import read_board, read_settings
from plc.prime.dialogue import Dialogue, NoAnswer
from plc.prime.messages import MessageError
from plc.prime.numbers import BASE_NODE_STATE, PhyPib, Pib
from plc.prime.records import RegisteredNode
from plc.serial_port import PortError

_SWITCH = {None: "not supported", False: "off", True: "on"}


async def describe(port: str, baud: int) -> dict[str, str] | None:
    """What the modem says of itself, or None if none answers. Raises PortError."""
    dialogue, found = Dialogue(), None
    try:
        async with dialogue.over(port, baud):
            with contextlib.suppress(NoAnswer):
                found = await _read(dialogue)
    except* PortError as failure:
        problem = failure.exceptions[0]
    else:
        return found
    raise problem


async def _read(dialogue: Dialogue) -> dict[str, str]:
    is_base = await dialogue.get_number(Pib.NODE_STATE) == BASE_NODE_STATE
    board, settings = await read_board(dialogue), await read_settings(dialogue)
    state = "base node" if is_base else "not a base node"
    return {
        "state": "in manufacturing mode" if await dialogue.get_phy(PhyPib.MANUFACTURING_MODE) else state,
        "version": board.version,
        "PRIME": "1.4" if board.is_1_4 else "1.3.6",
        "EUI-48": board.mac.hex(":") if board.mac and any(board.mac) else "none",
        "channel": str(settings.channel or "unknown"),
        "mac_bc": _SWITCH[settings.mac_bc],
        "security profile": str(settings.security_profile or 0),
        "whitelist": _SWITCH[settings.whitelist],
        "registered nodes": await _count_nodes(dialogue),
    }


async def _count_nodes(dialogue: Dialogue) -> str:
    with contextlib.suppress(MessageError):
        if (records := await dialogue.get_whole_list(Pib.REGISTERED_NODES)) is not None:
            return str(len(RegisteredNode.decode_all(records)))
    return "unknown"
