"""Asks a port whether a G3 modem is on it, with requests that change nothing."""

from plc.g3.dialogue import Dialogue, NotInitialised, Unusable
from plc.g3.numbers import NO_PAN, Adp, Mac
from plc.g3.startup import read_board
from plc.modem import NotSent
from plc.serial_port import PortError


async def describe(port: str, baud: int) -> dict[str, str] | None:
    """What the modem says of itself, or None if none answers. Raises PortError."""
    dialogue = Dialogue(baud)
    try:
        async with dialogue.over(port):
            return await _read(dialogue)
    except ExceptionGroup as failure:
        if isinstance(failure.exceptions[0], PortError):
            raise failure.exceptions[0] from None
        raise


async def _read(dialogue: Dialogue) -> dict[str, str] | None:
    try:
        board = await read_board(dialogue)
        pan_id, routes = await dialogue.get_number(Mac.PAN_ID), await dialogue.get_number(Adp.ROUTE_COUNT)
    except NotInitialised:
        # It tells nothing more until it is initialised, and that would put it on a band.
        return {"state": "not initialised"}
    except (Unusable, NotSent):
        return None
    is_running = pan_id not in (None, NO_PAN)
    return {
        "state": "running a network" if is_running else "initialised",
        "version": board.version,
        "EUI-64": board.eui,
        "PLC": "present" if board.plc else "absent",
        "RF": "present" if board.rf else "absent",
        "PAN id": f"0x{pan_id:04X}" if is_running else "none",
        "routes": "unknown" if routes is None else str(routes),
    }
