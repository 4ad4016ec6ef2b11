"""One meter's update, from the order to the new version. Each step follows from the state that the meter reports."""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable

from dcu.config.values import DAY
from dcu.dlms.data import printable
from dcu.dlms.image_transfer import ImageState
from dcu.dlms.services import Code, code_name
from dcu.firmware.meters.floor import Floor
from dcu.firmware.meters.library import Image, Library
from dcu.firmware.meters.seat import ALL_SENT, Seat
from dcu.firmware.meters.target import Away, Balk, Target
from dcu.firmware.meters.transfer import Transfer, Turn, group_of
from dcu.firmware.status import Status, UpdateFailed
from dcu.meters.job import Unanswered
from dcu.meters.meter import Deleted, HandshakeFailed, Inaccessible

_MOST_STRIKES = 8
_MOST_RESTARTS = 3
_STALLS_TO_BE_SILENT, _MOST_STALLS, _LONGEST_STALL = 3, 32, 3600.0
_BACK_AFTER_ACTIVATION = DAY
_AFTER_STRIKE = 5.0
_AFTER_REFUSAL, _MOST_REFUSALS = 300.0, 288
_LOOK_AGAIN = 600.0
_FIRST_POLL, _LONGEST_POLL = 2.0, 60.0
_LONGEST_WORK = 1800.0
_RESTART_TIME = 10.0
_VERSION_WITHIN = 300.0
_UNDER_WAY = (Code.SUCCESS, Code.TEMPORARY_FAILURE)


class Update:
    def __init__(
        self, seat: Seat, floor: Floor, library: Library, turn: Turn, unpaused: Callable[[], Awaitable[object]]
    ) -> None:
        self.seat = seat
        self._record = seat.record
        self._meter = seat.meter
        self._floor = floor
        self._library = library
        self._turn = turn
        self._target = Target(seat.meter, unpaused)
        self._transfer = Transfer(seat, floor, self._target, turn)
        self._transfer.on_progress = self._forgive
        self._strikes = self._refusals = self._stalls = 0
        self._has_answered = self._was_expected_anew = False
        self._is_needed = self._record.version is None or self._record.begun
        self._waited = 0.0
        self._has_asked_to_verify = self._is_confirmed = False
        seat.group, seat.silent_since = group_of(seat), asyncio.get_running_loop().time()

    @property
    def can_be_aborted(self) -> bool:
        return not (self._record.activated and self.seat.is_expected)

    async def withdraw(self) -> None:
        """After an end without success: a meter that stays initiated would take later broadcasts."""
        if self._record.begun and self.seat.group and not self.seat.needs_association:
            with contextlib.suppress(Balk, UpdateFailed, Unanswered, HandshakeFailed, Inaccessible, Deleted):
                while self._meter.record.listed:
                    with contextlib.suppress(Away):
                        await self._target.enable(False)
                        return
                    await asyncio.sleep(_LONGEST_POLL)

    def meter_is_back(self) -> None:
        if self.seat.silent_since is not None and not self._was_expected_anew:  # once, or flapping would hold up others
            self.seat.silent_since, self._was_expected_anew = asyncio.get_running_loop().time(), True
            self._floor.changed()
        self.seat.news.set()

    async def run(self) -> str:
        """Tells how it succeeded, however long the meter is away. Raises UpdateFailed."""
        while True:
            self._has_answered = False
            try:
                return await self._attempt()
            except Away:
                self._has_asked_to_verify = False
                await self._wait_for_meter(self._note_stall())
            except (Balk, Unanswered) as balk:
                self._strikes += 1
                if self._strikes >= _MOST_STRIKES:
                    raise UpdateFailed(Status.REFUSED, str(balk) or "it ignores the requests") from None
                await asyncio.sleep(_AFTER_STRIKE * self._strikes)
            except HandshakeFailed as refusal:
                self._refusals += 1
                access, role = self._meter.access, self._meter.family.firmware.role
                is_held = access.hold(role) and not access.is_paused(role)
                # Hours of air time are in a meter that has begun, so somebody gets a day to mend its keys.
                if self._refusals >= (_MOST_REFUSALS if self._record.begun else 1 if is_held else _MOST_STRIKES):
                    raise UpdateFailed(Status.REFUSED, f"no association: {refusal}") from None
                await self._wait_for_meter(_AFTER_REFUSAL, f"no association: {refusal}")
            except Inaccessible as error:
                raise UpdateFailed(Status.FAILED, str(error)) from None
            except Deleted:
                raise UpdateFailed(Status.ABORTED, "the meter was deleted") from None

    def _forgive(self) -> None:
        self._strikes = self._refusals = self._stalls = 0
        self._note_answer()

    def _note_stall(self) -> float:
        """Gives a pause for a meter that answers the first request and not the next, as when long frames are lost."""
        if not (self._has_answered and self._meter.link):
            return 0
        self._stalls += 1
        if self._stalls >= _MOST_STALLS:
            raise UpdateFailed(Status.FAILED, "for a day it has answered short requests, and got no further")
        return min(2.0**self._stalls, _LONGEST_STALL)

    async def _wait_for_meter(self, seconds: float, note: str = "the meter does not answer") -> None:
        seat, meter, record = self.seat, self._meter, self._record
        record.status, record.note = Status.ACTIVATING if record.activated else Status.WAITING, note
        if seat.silent_since is None:
            seat.silent_since = asyncio.get_running_loop().time()
            seat.save()
        seat.news.clear()
        self._floor.changed()
        while True:
            if not meter.record.listed:
                raise UpdateFailed(Status.ABORTED, "the meter was deleted")
            if record.activated and asyncio.get_running_loop().time() - seat.silent_since > _BACK_AFTER_ACTIVATION:
                raise UpdateFailed(
                    Status.FAILED, "it has been silent for a day since it was told to activate the image"
                )
            await seat.wait_for_news(max(seconds, meter.ready_in(), 0) + 0.01 if meter.link else _LOOK_AGAIN)
            if meter.link:
                return

    def _note_answer(self) -> None:
        self._has_answered, self._record.note = True, ""
        if self.seat.silent_since is not None and self._stalls < _STALLS_TO_BE_SILENT:
            self.seat.silent_since, self._was_expected_anew = None, False
            self._floor.changed()

    async def _attempt(self) -> str:
        record, target = self._record, self._target
        if not self._is_needed:
            record.status = Status.CHECKING
            async with self._turn():
                if (version := await self._read_version()) is not None and version.hex() == record.version:
                    record.image = ""
                    return f"it has version {printable(version)} already"
            self._is_needed = True
        image = None if record.activated else await self._image()
        while True:
            async with self._turn():
                if record.begun:
                    if (state := await target.state()) in (ImageState.INITIATED, ImageState.VERIFIED):
                        await target.enable()  # a power cut may have undone that
                else:
                    state, record.block_size = ImageState.INITIATED, await target.block_size()
                    self._meter.record.image_block_size = record.block_size
            self._note_answer()
            if state is ImageState.INITIATED and image:
                if await self._transfer.run(image):
                    await self._verify()
            elif outcome := await self._carry_on(state):
                return outcome
            elif not (image or record.activated):
                image = await self._image()

    async def _image(self) -> Image:
        record = self._record
        if record.image and (image := await self._library.stored(record.image)):
            record.status = Status.WAITING
            return image
        if record.is_file:
            raise UpdateFailed(Status.FAILED, "the stored image is gone; hand the file in again")
        record.status = Status.CONNECTING
        image = await self._library.fetch(record.source, by_rule=bool(record.rule))
        if image.digest != record.image:
            record.image = image.digest
            self._transfer.start_over()
        record.status = Status.WAITING
        return image

    async def _carry_on(self, state: ImageState) -> str | None:
        """From a state past the transfer. Meters may verify and activate unasked."""
        record = self._record
        match state:
            case ImageState.VERIFYING | ImageState.ACTIVATING:
                record.status = Status.VERIFYING if state is ImageState.VERIFYING else Status.ACTIVATING
                if not await self._poll(_LONGEST_WORK):
                    raise UpdateFailed(Status.FAILED, f"it is still {state.name.lower()} after half an hour")
            case ImageState.VERIFIED if record.exposed and not self._has_asked_to_verify and not record.activated:
                self._restart("it may have verified another image")
            case ImageState.VERIFIED:
                await self._activate()
            case ImageState.VERIFICATION_FAILED if record.exposed:
                self._restart("it finds the image damaged")
            case ImageState.VERIFICATION_FAILED:
                raise UpdateFailed(Status.REFUSED, "the image failed the meter's verification")
            case ImageState.ACTIVATION_FAILED:
                raise UpdateFailed(Status.REFUSED, "the meter could not activate the image")
            case _:
                return await self._read_back(state)
        return None

    def _restart(self, cause: str) -> None:
        self._record.restarts += 1
        if self._record.restarts > _MOST_RESTARTS:
            raise UpdateFailed(Status.FAILED, f"{cause}, {self._record.restarts} times over")
        self._transfer.start_over()

    async def _poll(self, longest: float) -> bool:
        """Waits a little longer each time, unless the time is up."""
        if self._waited >= longest:
            return False
        delay = min(max(self._waited, _FIRST_POLL), _LONGEST_POLL)
        self._waited += delay
        await asyncio.sleep(delay)
        return True

    async def _verify(self) -> None:
        self._record.status, self._waited, self._has_asked_to_verify = Status.VERIFYING, 0, True
        async with self._turn():
            code = await self._target.verify()
            if code != Code.SUCCESS and await self._target.state() is ImageState.INITIATED:
                raise Balk(f"it will not verify the image: {code_name(code)}")
        if code == Code.SUCCESS:
            await self._activate()

    async def _activate(self) -> None:
        record = self._record
        if self._is_confirmed:  # its status lags behind
            if not await self._poll(_LONGEST_WORK):
                raise UpdateFailed(Status.FAILED, "it has agreed to activate the image, and has not in half an hour")
            return
        if record.activated:
            self._strikes += 1
            if self._strikes >= _MOST_STRIKES:
                raise UpdateFailed(Status.REFUSED, "it does not activate the image")
            await asyncio.sleep(_AFTER_STRIKE * self._strikes)
        async with self._turn():
            await self._target.unpaused()  # up to here it can be aborted
            record.status, record.activated, self._waited = Status.ACTIVATING, True, 0
            self.seat.save()
            await self.seat.flush()
            code = await self._target.activate()
            if code not in _UNDER_WAY and await self._target.state() is ImageState.VERIFIED:
                cause = f"it will not activate the image: {code_name(code)}"
                raise Balk(cause) if code == Code.READ_WRITE_DENIED else UpdateFailed(Status.REFUSED, cause)
        self._is_confirmed = code == Code.SUCCESS
        if code in _UNDER_WAY:
            await asyncio.sleep(_RESTART_TIME)

    async def _read_version(self) -> bytes | None:
        if (version := await self._target.version()) is not None:
            self._meter.record.firmware = version
        return version

    async def _read_back(self, state: ImageState) -> str | None:
        record = self._record
        async with self._turn():
            version = await self._read_version()
        is_ours = record.activated or (record.percent >= ALL_SENT and not record.exposed)
        text, former = printable(version or b""), printable(bytes.fromhex(record.former_version))
        if version is not None and text != former:
            if version.hex() == record.version or (is_ours and record.version is None):
                return f"version {former} -> {text}"
            if not is_ours:
                raise UpdateFailed(Status.FAILED, f"its version has changed to {text}, and not by this image")
            wanted = printable(bytes.fromhex(record.version or ""))
            raise UpdateFailed(Status.INVALID_IMAGE, f"it has taken the image, but has version {text}, not {wanted}")
        says_so = is_ours and state is ImageState.ACTIVATED
        if version is None and not former and (says_so or self._is_confirmed):
            return "the image is activated; the meter gives no version"
        if not (record.activated or says_so):
            self._restart("it has dropped the transfer")
        elif not await self._poll(_VERSION_WITHIN):
            if version is not None and record.version is None and (says_so or record.checksum == record.image):
                return f"the image is activated; its version is still {text}"
            raise UpdateFailed(Status.FAILED, f"after the activation its version is still {text or 'unknown'}")
        return None
