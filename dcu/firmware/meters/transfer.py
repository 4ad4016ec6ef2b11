"""Getting all blocks of an image into one meter, in whichever way the floor allows at the moment."""

import contextlib
from collections.abc import Callable
from pathlib import PurePosixPath

from dcu.dlms.image_transfer import ImageState
from dcu.dlms.services import Code, code_name
from dcu.firmware.download import shown
from dcu.firmware.meters.blocks import Blocks, numbers
from dcu.firmware.meters.broadcasts import BLOCK_HEADER
from dcu.firmware.meters.floor import Floor
from dcu.firmware.meters.library import Image
from dcu.firmware.meters.seat import ALL_SENT, Group, Seat, Way
from dcu.firmware.meters.target import Away, Balk, Target, transfer_object
from dcu.firmware.status import Status
from dcu.meters import air_time
from dcu.meters.broadcast import Seal
from dcu.meters.links.link import POWER_LINE

Turn = Callable[[], contextlib.AbstractAsyncContextManager[object]]
"""Held for a few requests that belong together, or with thousands waiting each would find its association gone."""

_LONGEST_IDENTIFIER = 64
_LONGEST_WAIT = 60.0


def group_of(seat: Seat) -> Group | None:
    meter, record, role = seat.meter, seat.record, seat.meter.family.firmware.broadcast_as
    if role is None or meter.record.medium not in POWER_LINE:
        return None
    seal, link = Seal.of(meter, role), meter.link
    room = min(link.max_pdu, meter.record.max_pdu or link.max_pdu) if link else None
    if seal and room and record.block_size + BLOCK_HEADER + seal.overhead > room:
        seal = None
    return Group(record.image, record.block_size, transfer_object(meter), seal)


class Transfer:
    def __init__(self, seat: Seat, floor: Floor, target: Target, turn: Turn) -> None:
        self._seat = seat
        self._floor = floor
        self._target = target
        self._turn = turn
        self._by_unicast = 0
        self._refusal: int | None = None
        """The answer to the last block, if one came."""
        self.on_progress: Callable[[], None] = lambda: None

    async def run(self, image: Image) -> bool:
        """Whether the meter has every block. If not, it has left the transfer by itself. Raises as a Target does."""
        seat, record, link = self._seat, self._seat.record, self._seat.meter.link
        if link is None:
            raise Away
        seat.image, seat.is_active, seat.is_ready, seat.way = image, True, False, Way.WAIT
        seat.block_time = air_time.round_trip(link, record.block_size + BLOCK_HEADER)
        seat.keep_alive_time = air_time.round_trip(link)
        seat.group = group_of(seat)
        self._floor.changed()
        try:
            while not (seat.is_ready and seat.blocks and not seat.blocks.lacking | seat.blocks.unconfirmed):
                if not await self._step(image):
                    return False
            return True
        finally:
            seat.is_active = False
            self._floor.changed()

    def start_over(self) -> None:
        seat, record = self._seat, self._seat.record
        seat.blocks, seat.is_ready, seat.missed_rounds, self._by_unicast = None, False, 0, 0
        record.begun, record.exposed, record.activated, record.percent = False, False, False, 0
        seat.save()
        self._floor.changed()

    async def _step(self, image: Image) -> bool:
        seat, blocks, way = self._seat, self._seat.blocks, self._seat.way
        seat.record.status = Status.WAITING if way is Way.WAIT else Status.TRANSFERRING
        if (group := group_of(seat)) != seat.group:  # its keys were written anew
            seat.group, seat.missed_rounds, seat.way = group, 0, Way.WAIT
            self._floor.changed()
        elif way is Way.YIELD:
            self.start_over()
            seat.way = Way.WAIT
        elif way is Way.WAIT:
            await self._wait(_LONGEST_WAIT)
        elif not (seat.is_ready and blocks and blocks.lacking) or seat.must_report:
            async with self._turn():
                return seat.way not in (Way.LISTEN, Way.UNICAST) or await self._get_report(image)
        elif way is Way.UNICAST:
            await self._send_block(image, blocks)
        else:
            return await self._listen()
        return True

    async def _wait(self, seconds: float) -> None:
        await self._seat.wait_for_news(seconds)
        if not self._seat.meter.link:
            raise Away

    async def _listen(self) -> bool:
        seat, meter = self._seat, self._seat.meter
        due_in = _LONGEST_WAIT
        if self._floor.is_broadcasting and seat.needs_association:
            idle = meter.family.idle_timeout - meter.association_left(meter.family.firmware.role)
            if (due_in := seat.keep_alive_interval - idle) <= 0:
                return await self._target.state() is ImageState.INITIATED
        await self._wait(due_in + 0.001)
        return True

    async def _send_block(self, image: Image, blocks: Blocks) -> None:
        number = next(numbers(blocks.lacking))
        content = image.block(number, self._seat.record.block_size)
        blocks.sent(number)
        self._by_unicast |= 1 << number
        self._seat.note_progress()
        self._refusal = None
        self._refusal = await self._target.send_block(number, content)
        self._seat.must_report |= self._refusal != Code.SUCCESS

    async def _initiate(self, image: Image) -> None:
        record, seat = self._seat.record, self._seat
        if seat.meter.family.firmware.identifier == "name":
            name = PurePosixPath(record.source if record.is_file else shown(record.source)).stem
            identifier = name.encode(errors="replace")[:_LONGEST_IDENTIFIER]
        else:
            identifier = image.digest[:16].encode()
        record.former_version = (await self._target.version() or b"").hex()
        await self._target.initiate(identifier, image.size)
        record.begun, seat.blocks = True, Blocks(-(-image.size // record.block_size), just_initiated=True)
        seat.save()
        self._floor.changed()
        await seat.flush()  # or after a crash the meter would be initiated again, and lose what follows

    async def _get_report(self, image: Image) -> bool:
        """False if the meter is no longer in the transfer."""
        seat, record = self._seat, self._seat.record
        if not record.begun:
            await self._initiate(image)
        blocks = seat.blocks = seat.blocks or Blocks(-(-image.size // record.block_size), just_initiated=False)
        asked_about, by_unicast = blocks.unconfirmed, self._by_unicast
        received = await self._target.received(blocks.count)
        has_lost_some = not received.blocks and record.percent > 0
        if (has_lost_some or (asked_about and not asked_about & received.blocks)) and (
            await self._target.state() is not ImageState.INITIATED
        ):
            return False
        percent = 100 * received.blocks.bit_count() // blocks.count
        if record.exposed and not seat.is_ready and percent >= min(record.percent + 1, ALL_SENT):
            self.start_over()  # it has more than we sent, and a whole foreign image would pass its verification
            return True
        blocks.reconcile(received, asked_about)
        seat.note_progress()
        seat.must_report, self._by_unicast = False, 0
        first_gap = ~received.blocks & (received.blocks + 1)
        heard = asked_about & ~by_unicast
        if heard and (received.is_complete_account or heard & (received.blocks | first_gap)):
            seat.has_heard |= bool(heard & received.blocks) or not received.is_complete_account
            seat.missed_rounds = 0 if heard & received.blocks else seat.missed_rounds + 1
        if not seat.is_ready or (heard and seat.is_deaf):
            seat.is_ready = True
            self._floor.plan_again()
        if asked_about & received.blocks:
            self.on_progress()
        elif by_unicast and self._refusal is not None:
            answer = f": {code_name(self._refusal)}" if self._refusal else ""
            raise Balk(f"it does not take block {next(numbers(by_unicast))}{answer}")
        return True
