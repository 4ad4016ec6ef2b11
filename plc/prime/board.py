"""What the modem says of itself, and bringing it out of manufacturing mode."""

from typing import NamedTuple

from plc.prime.dialogue import Dialogue, NoAnswer
from plc.prime.numbers import BASE_NODE_STATE, PhyPib, Pib


class Board(NamedTuple):
    version: str
    mac: bytes | None
    is_1_4: bool
    """Otherwise it runs PRIME 1.3.6."""


class Settings(NamedTuple):
    """As the modem has them; None for one that its firmware does not know."""

    channel: int | None
    allowed_channels: int | None
    """A mask, in which bit 0 is channel 1."""
    mac_bc: bool | None
    security_profile: int | None
    whitelist: bool | None


async def read_board(dialogue: Dialogue) -> Board:
    version = (await dialogue.get(Pib.FIRMWARE_VERSION) or b"unknown").partition(b"\0")[0]
    printable = "".join(chr(byte) if 0x20 <= byte < 0x7F else "?" for byte in version)
    return Board(printable, await dialogue.get(Pib.OWN_MAC), await dialogue.get(Pib.MAC_VERSION) is not None)


async def read_flag(dialogue: Dialogue, pib: Pib) -> bool | None:
    return None if (number := await dialogue.get_number(pib)) is None else bool(number)


async def read_settings(dialogue: Dialogue) -> Settings:
    return Settings(
        await dialogue.get_phy(PhyPib.CHANNEL),
        await dialogue.get_phy(PhyPib.ALLOWED_CHANNELS),
        await read_flag(dialogue, Pib.BACKWARD_COMPATIBLE),
        await dialogue.get_number(Pib.SECURITY_PROFILE),
        await read_flag(dialogue, Pib.WHITELIST_ENABLED),
    )


async def bring_up(dialogue: Dialogue, mac: bytes | None) -> Board:
    """The modem starts its network by itself. A reset here would make every meter register again."""
    if await dialogue.get_number(Pib.NODE_STATE) != BASE_NODE_STATE:
        raise NoAnswer("it is not a base node; it may still be starting, or have service-node firmware")
    board = await read_board(dialogue)
    is_new = board.mac is not None and not any(board.mac)
    if is_new:
        if mac is None:
            raise NoAnswer("the board has no MAC address yet; give it one with the setting modem.mac")
        if not await dialogue.set(Pib.OWN_MAC, mac):
            raise NoAnswer("the board refuses its MAC address")
        board = board._replace(mac=mac)
    # The host may have lost power half-way through giving an address or changing the channel.
    if is_new or await dialogue.get_phy(PhyPib.MANUFACTURING_MODE):
        await end_manufacturing_mode(dialogue)
    return board


async def end_manufacturing_mode(dialogue: Dialogue) -> None:
    if not await dialogue.set_phy(PhyPib.MANUFACTURING_MODE, 0):
        raise NoAnswer("it stays in manufacturing mode")
