"""Gives the modem its options, writing only what differs."""

import contextlib
from collections.abc import Callable

from plc.prime.board import Board, Settings, end_manufacturing_mode, read_flag, read_settings
from plc.prime.dialogue import Dialogue, NoAnswer
from plc.prime.messages import MessageError
from plc.prime.numbers import PhyPib, Pib
from plc.prime.options import PrimeOptions, channels_in
from plc.prime.records import RegisteredNode

Report = Callable[[str, str | None], None]
"""Takes a subject, and the problem with it or None."""

_CHANNEL_ATTEMPTS = 2


class Tuner:
    def __init__(self, dialogue: Dialogue, options: PrimeOptions, report: Report) -> None:
        self._dialogue = dialogue
        self.options = options
        self._report = report
        self._channel_attempts = 0
        self._registrations_are_stale = False
        self._settled_profile: int | None = None
        self.secured = False
        """The modem asks nodes for their keys."""

    @property
    def unsafe(self) -> bool:
        """Security is wanted, but nodes may be in that have registered without."""
        return bool(self.options.security_profile) and self._settled_profile != self.options.security_profile

    def forget(self) -> None:
        """The modem may have gone back to the settings that it was built with."""
        self._settled_profile = None

    async def apply(self, board: Board, on_emptied: Callable[[], None]) -> None:
        """A new channel or security profile puts all nodes out, and `on_emptied` is called then."""
        options, has = self.options, await read_settings(self._dialogue)
        self._report("channel", await self._set_channel(options.channel_mask, has, board))
        self._report("mac_bc", await self._set_mac_bc(options.mac_bc, has))
        self._report("security profile", await self._set_profile(options.security_profile, has))
        if self._registrations_are_stale:
            await self._unregister_all()
            self._registrations_are_stale = False
            on_emptied()
        self._settled_profile = options.security_profile

    async def _set_channel(self, mask: int | None, has: Settings, board: Board) -> str | None:
        if mask is None:
            return None
        usable = channels_in(mask if has.allowed_channels is None else mask & has.allowed_channels)
        if not usable:
            return f"the modem's band plan has no channel of the mask {mask}, so it stays on channel {has.channel}"
        if has.channel != usable[0]:
            # If trying restarts the modem, and each start brings a new try, no network would ever form.
            self._channel_attempts += 1
            if self._channel_attempts > _CHANNEL_ATTEMPTS or not await self._write_channel(usable[0], board):
                return f"the modem does not take channel {usable[0]}, and stays on channel {has.channel}"
            self._registrations_are_stale = True
        self._channel_attempts = 0
        if len(channels_in(mask)) > 1:
            return f"the modem works on one channel at a time, so of the mask {mask} it uses channel {usable[0]}"
        return None

    async def _write_channel(self, channel: int, board: Board) -> bool:
        if board.is_1_4:
            return await self._dialogue.set_phy(PhyPib.CHANNEL, channel)
        if await self._dialogue.set_phy(PhyPib.MANUFACTURING_MODE, 1):
            await self._dialogue.set_phy(PhyPib.CHANNEL, channel)
        await end_manufacturing_mode(self._dialogue)
        return await self._dialogue.get_phy(PhyPib.CHANNEL) == channel

    async def _set_mac_bc(self, wanted: bool | None, has: Settings) -> str | None:
        if wanted is None or wanted == has.mac_bc:
            return None
        if has.mac_bc is None:
            return "the modem's firmware has no mac_bc mode; that needs PRIME 1.4"
        await self._dialogue.set(Pib.BACKWARD_COMPATIBLE, wanted.to_bytes(2))
        if await read_flag(self._dialogue, Pib.BACKWARD_COMPATIBLE) == wanted:
            return None
        return f"the modem does not let mac_bc be turned {'on' if wanted else 'off'}"

    async def _set_profile(self, wanted: int | None, has: Settings) -> str | None:
        profile = former = has.security_profile or 0
        if wanted is not None and wanted != former and has.security_profile is not None:
            # Noted first, as contact may be lost between the change and the word of it.
            were_stale, self._registrations_are_stale = self._registrations_are_stale, True
            await self._dialogue.set(Pib.CHOOSE_SECURITY_PROFILE, bytes([wanted]))
            profile = await self._dialogue.get_number(Pib.SECURITY_PROFILE) or 0
            self._registrations_are_stale = were_stale or profile != former
        self.secured = bool(profile)
        if wanted in (None, profile):
            return None
        return f"the modem does not take security profile {wanted}, and runs with {profile}"

    async def _unregister_all(self) -> None:
        with contextlib.suppress(MessageError):
            if (records := await self._dialogue.get_whole_list(Pib.REGISTERED_NODES)) is not None:
                for record in sorted(RegisteredNode.decode_all(records), key=lambda record: -record.level):
                    await self._dialogue.set(Pib.UNREGISTER, record.mac)
                return
        raise NoAnswer("it does not list its nodes")
