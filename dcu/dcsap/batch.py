"""Ranges of cached rows that several sessions ask for at about the same time, answered together."""

import asyncio
from collections.abc import Callable

from dcu.dcsap.ranges import RangeRequest
from dcu.objects.devices import Devices
from dcu.objects.session import SessionSettings

_TURNS = 3

Reply = Callable[[RangeRequest, bytes | None], None]
"""Gets the rows, or None if the request must go the general way."""


class Batch:
    """They share one transaction, and their replies leave in a row, which costs the kernel far less."""

    def __init__(self, devices: Devices) -> None:
        self._devices = devices
        self._waiting: dict[Reply, tuple[RangeRequest, SessionSettings]] = {}

    def add(self, asked: RangeRequest, settings: SessionSettings, reply: Reply) -> bool:
        """False if that session has a request here already."""
        if reply in self._waiting:
            return False
        if not self._waiting:
            self._after(_TURNS)
        self._waiting[reply] = asked, settings
        return True

    def answer(self) -> None:
        if not self._waiting:
            return
        waiting, self._waiting, rows_of = self._waiting, {}, self._devices.range_at_once
        with self._devices.one_view():
            found = [rows_of(one.header.device_id, one.obis, one.start, one.end, how) for one, how in waiting.values()]
        for (reply, (asked, _)), rows in zip(waiting.items(), found, strict=True):
            reply(asked, rows)

    def _after(self, turns: int) -> None:
        """Of the event loop, each of which may bring more requests."""
        if turns:
            asyncio.get_running_loop().call_soon(self._after, turns - 1)
        else:
            self.answer()
