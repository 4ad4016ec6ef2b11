"""Sends blocks to the group that has the floor, in rounds, for as long as that beats sending them one by one."""

import asyncio
import logging
from collections.abc import Awaitable, Callable

from dcu.firmware.meters.blocks import numbers
from dcu.firmware.meters.floor import Floor
from dcu.firmware.meters.seat import Group, Seat
from dcu.firmware.meters.target import STAND_BACK, block_request, close_association
from dcu.firmware.status import UpdateFailed
from dcu.meters import air_time
from dcu.meters.broadcast import Broadcaster
from dcu.meters.gate import Priority, Ticket
from plc.modem import NotSent

log = logging.getLogger(__name__)

BLOCK_HEADER = 24
"""The most that a request adds to its block."""

_LOOK_AGAIN = 1.0
_FIRST_REPORT_AFTER = 32
_TIE = 0.85
"""The estimates are rough, and a near tie goes to the broadcast: one frame that waits for no meter's answer."""


class BlockBroadcast:
    def __init__(self, floor: Floor, broadcaster: Broadcaster, unpaused: Callable[[], Awaitable[object]]) -> None:
        self._floor = floor
        self._broadcaster = broadcaster
        self._unpaused = unpaused

    async def run(self) -> None:
        floor = self._floor
        while True:
            await floor.has_news.wait()
            await self._gather()
            floor.has_news.clear()
            if floor.leader and (await self._round(floor.leader) or self._try_the_deaf_again()):
                floor.has_news.set()
            elif not floor.has_news.is_set():
                floor.is_broadcasting = False
                floor.set_planning(False)

    def _audience(self, group: Group | None) -> list[Seat]:
        seats = self._floor.audience if self._floor.leader == group else []
        return [seat for seat in seats if seat.is_active and not seat.is_deaf]

    def _try_the_deaf_again(self) -> bool:
        """When many have heard nothing, the line may have been at fault, and unicast for them all would cost dearly."""
        deaf = [seat for seat in self._floor.audience if seat.is_deaf and seat.second_chances]
        deaf = [seat for seat in deaf if seat.blocks and seat.blocks.lacking.bit_count() > _FIRST_REPORT_AFTER]
        if len(deaf) < max(self._floor.threshold(), 2):
            return False
        for seat in deaf:
            seat.missed_rounds, seat.second_chances = 0, seat.second_chances - 1
        self._floor.changed()
        return True

    async def _gather(self) -> None:
        """Until each meter has said what it has."""
        while unsure := [
            seat
            for seat in self._audience(self._floor.leader)
            if not (seat.is_ready and seat.blocks and not seat.blocks.unconfirmed)
        ]:
            for seat in unsure:
                if seat.is_ready and not seat.must_report:
                    seat.must_report = True
                    seat.news.set()
            await asyncio.sleep(_LOOK_AGAIN)
            await self._unpaused()

    async def _round(self, group: Group) -> bool:
        """Whether any block was worth a broadcast."""
        once = twice = 0
        for seat in self._audience(group):
            lacking = seat.blocks.lacking if seat.blocks else 0
            once, twice = once | lacking, twice | (once & lacking)
        cost = air_time.broadcast(self._broadcaster.links, group.block_size + BLOCK_HEADER)
        was_worth_it = False
        for number in numbers(once if self._floor.threshold() == 1 else twice):
            await asyncio.sleep(0)
            while self._is_worth_it(group, number, cost):
                was_worth_it = True
                if await self._send(group, number):
                    break
                await asyncio.sleep(_LOOK_AGAIN)
        return was_worth_it

    def _lacking(self, group: Group, number: int) -> list[Seat]:
        bit = 1 << number
        return [seat for seat in self._audience(group) if seat.is_ready and seat.blocks and seat.blocks.lacking & bit]

    def _is_worth_it(self, group: Group, number: int, cost: float) -> bool:
        """The first time the operator's threshold decides, and for a repair the air time."""
        seats, bit = self._lacking(group, number), 1 << number
        never_sent = sum(bool(seat.blocks and seat.blocks.fresh & bit) for seat in seats)
        is_cheaper = len(seats) > 1 and sum(seat.block_time for seat in seats) > _TIE * cost
        return 0 < self._floor.threshold() <= never_sent or is_cheaper

    async def _send(self, group: Group, number: int) -> bool:
        await self._unpaused()
        if not self._floor.is_broadcasting:
            self._floor.is_broadcasting = True
            for seat in self._audience(group):
                seat.news.set()
        for meter in self._floor.eavesdroppers():
            await close_association(meter)
        line, ticket = self._broadcaster.links.line, Ticket(Priority.FIRMWARE_BROADCAST)
        await line.enter(ticket)
        try:
            seats = self._lacking(group, number)
            listening = [seat for seat in seats if seat.is_listening]
            if self._awaits_newcomers(group, seats) or self._floor.eavesdroppers() or not listening:
                return False
            image, gap = listening[0].image, max(seat.meter.family.firmware.block_gap for seat in listening)
            assert image and group.seal
            self._floor.expose_bystanders()
            await self._broadcaster.send(
                block_request(group.obis, number, image.block(number, group.block_size)), group.seal
            )
        except NotSent as error:
            log.debug("a block was not broadcast: %s", error)
            return False
        except UpdateFailed:
            for seat in seats:
                seat.give_up_listening()  # so that each runs into the cause by itself
            self._floor.changed()
            return False
        finally:
            line.leave(ticket)
        for seat in seats:
            self._note(seat, number, was_listening=seat in listening)
        await asyncio.sleep(gap)
        return True

    def _awaits_newcomers(self, group: Group, lacking: list[Seat]) -> bool:
        """Those are about to listen that are still being initiated, or whose association is ours to open again."""
        absent = [seat for seat in lacking if not seat.is_listening]
        for seat in absent:
            seat.news.set()
        is_starting = any(not seat.is_ready for seat in self._audience(group))
        return is_starting or any(seat.meter.left_alone_for >= STAND_BACK for seat in absent)

    @staticmethod
    def _note(seat: Seat, number: int, *, was_listening: bool) -> None:
        if not (blocks := seat.blocks):
            return
        (blocks.sent if was_listening else blocks.offered)(number)
        seat.note_progress()
        # An early report shows a meter that hears nothing, say for a wrong key, before a whole round is lost on it.
        is_in_doubt = not seat.has_heard and blocks.unconfirmed.bit_count() >= _FIRST_REPORT_AFTER
        if is_in_doubt or not blocks.lacking:
            seat.must_report = True
            seat.news.set()
