"""Brings the modem to run our network, and leaves it running if it does so already."""

import logging
import random
import secrets
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from plc.g3 import messages as m
from plc.g3.dialogue import Dialogue, NotInitialised, Unusable, plain
from plc.g3.ipv6 import LINK_LOCAL_PREFIX
from plc.g3.memory import NetworkRecord, Standing
from plc.g3.numbers import COORDINATOR, KEY_SIZE, PAN_MASK, Adp, Lbp, Mac, Status
from plc.g3.options import G3Options
from plc.g3.roster import Roster

log = logging.getLogger(__name__)

LBP_TIMEOUT = 40
"""The firmware's 300 s would let five meters that fall silent while joining block all others for ten minutes."""
_START_TIMEOUT = 10.0
_DISCOVERY_TIME = 15
_COORDINATOR_TYPE = b"\x01"
_LASTING_CONTEXT = bytes.fromhex("ffff 01 50")  # for ever, used to compress, 80 bits


class Board(NamedTuple):
    version: str
    eui: str
    plc: bool
    rf: bool


async def read_board(dialogue: Dialogue) -> Board:
    version, eui = await dialogue.get(Adp.VERSION), await dialogue.get(Mac.OWN_EUI)
    return Board(
        ".".join(map(str, version[:3])) if version else "unknown",
        eui[::-1].hex(":") if eui else "unknown",
        await dialogue.get_number(Mac.PLC_PRESENT) != 0,
        bool(await dialogue.get_number(Mac.RF_PRESENT)),
    )


async def load_group_keys(dialogue: Dialogue, network: NetworkRecord) -> None:
    await dialogue.require(Lbp.GROUP_KEY, network.key, network.slot)
    # The MAC accepts frames under either slot, and the other one may hold the demo key or the retired one.
    await dialogue.require(Mac.KEY_TABLE, network.next_key or secrets.token_bytes(KEY_SIZE), 1 - network.slot)


async def start(dialogue: Dialogue, options: G3Options, roster: Roster, refused: Callable[[str], None]) -> Board:
    former = roster.network
    is_running = await _runs(dialogue, former, options)
    if not is_running:
        await dialogue.repeat(m.Initialise(options.band.code), m.Outcome, lambda _: True, _START_TIMEOUT)
        dialogue.uninitialised.clear()
        await dialogue.require(Adp.DEVICE_TYPE, _COORDINATOR_TYPE)
    board = await read_board(dialogue)
    problems = await _configure(dialogue, options, board)
    network = await _settle_network(dialogue, options, roster)
    context = _LASTING_CONTEXT + LINK_LOCAL_PREFIX + network.pan_id.to_bytes(2)
    if not await dialogue.set(Adp.CONTEXT, context if options.compression_context else b""):
        problems.append("the modem refuses its compression context")
    if not await dialogue.set(Lbp.MESSAGE_TIMEOUT, LBP_TIMEOUT.to_bytes(2)):
        problems.append("the modem refuses its time-out for joins")
    await dialogue.require(Lbp.PSK, secrets.token_bytes(KEY_SIZE))
    await load_group_keys(dialogue, network)
    await dialogue.insist(m.RekeyPhase(begin=False))
    if not is_running:
        await _start_network(dialogue, network.pan_id)
    # The modem cannot be asked for its band, so ours is noted only once the modem has it.
    await roster.save_network(replace(network, band=options.band))
    if former and former.pan_id != network.pan_id:
        for member in roster.having(Standing.PRESENT):
            roster.set_standing(member, Standing.ABSENT)
    for problem in problems:
        refused(problem)
    return board


async def _runs(dialogue: Dialogue, network: NetworkRecord | None, options: G3Options) -> bool:
    """Asks in any case: a question that a booting modem misses is repeated sooner than an order to initialise."""
    try:
        identity = await dialogue.get_number(Mac.PAN_ID), await dialogue.get_number(Mac.SHORT_ADDRESS)
    except NotInitialised:
        return False
    if network is None or network.band != options.band or options.pan_id not in (None, network.pan_id):
        return False
    return identity == (network.pan_id, COORDINATOR)


async def _configure(dialogue: Dialogue, options: G3Options, board: Board) -> list[str]:
    """What could not be done."""
    settings: list[tuple[Adp | Mac, int | bytes | None, int]] = [
        (Adp.MAX_HOPS, options.max_hops, 1),
        (Adp.ROUTE_LIFETIME, options.route_lifetime, 2),
        (Mac.TONE_MASK, options.tone_mask, 0),
    ]
    radio: list[tuple[Adp | Mac, int | bytes | None, int]] = [
        (Mac.RF_BAND, options.rf_band, 1),
        (Mac.RF_MODE, options.rf_mode, 1),
        (Mac.RF_CHANNEL, options.rf_channel, 2),
        (Mac.RF_DUTY_CYCLE_LIMIT, options.rf_duty_cycle_limit, 2),
        (Mac.RF_DISABLED, None if options.rf_enabled is None else not options.rf_enabled, 1),
    ]
    problems = [] if board.plc else ["the modem finds no power-line transceiver"]
    if board.rf:
        settings += radio
    elif options.rf_enabled is not False and any(value is not None for _, value, _ in radio):
        problems.append("the modem has no radio, so the RF settings do nothing")
    for attribute, wanted, size in settings:
        value = wanted.to_bytes(size) if isinstance(wanted, int) else wanted
        # Setting a radio parameter may restart the radio, even if the value is the same.
        if value is not None and await dialogue.get(attribute) != value and not await dialogue.set(attribute, value):
            shown = wanted.hex() if isinstance(wanted, bytes) else wanted
            problems.append(f"the modem refuses {shown} as its {plain(attribute)}")
    return problems


async def _settle_network(dialogue: Dialogue, options: G3Options, roster: Roster) -> NetworkRecord:
    network, pan_id = roster.network, options.pan_id
    if network is None:
        pan_id = await _unused_pan_id(dialogue) if pan_id is None else pan_id
        network = NetworkRecord(pan_id, options.band, secrets.token_bytes(KEY_SIZE))
    elif pan_id is not None and pan_id != network.pan_id:
        log.warning("the PAN id changes from %04X to %04X; every meter must join again", network.pan_id, pan_id)
        network = replace(network, pan_id=pan_id)
    if not await roster.save_network(network):
        raise Unusable("the network's PAN id and key cannot be stored")
    return network


async def _unused_pan_id(dialogue: Dialogue) -> int:
    heard = {0}
    former = dialogue.on_indication
    dialogue.on_indication = lambda message: heard.add(message.pan_id) if isinstance(message, m.Beacon) else None
    try:
        await dialogue.repeat(
            m.Discover(_DISCOVERY_TIME), m.DiscoverConfirm, lambda _: True, _DISCOVERY_TIME + _START_TIMEOUT
        )
    finally:
        dialogue.on_indication = former
    while (pan_id := random.getrandbits(16) & PAN_MASK) in heard:
        pass
    return pan_id


async def _start_network(dialogue: Dialogue, pan_id: int) -> None:
    await dialogue.require(Mac.SHORT_ADDRESS, COORDINATOR.to_bytes(2))
    confirm = await dialogue.ask(m.Start(pan_id), m.StartConfirm, timeout=_START_TIMEOUT)
    if confirm is None:
        raise Unusable("it does not confirm the start of the network")
    if confirm.status != Status.SUCCESS:
        raise Unusable(f"it cannot start the network (status 0x{confirm.status:02X})")
