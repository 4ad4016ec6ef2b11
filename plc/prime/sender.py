"""Data on its way down: one request at a time, until the modem confirms it."""

import asyncio
from collections.abc import Callable

from plc.modem import Datagram, NotSent
from plc.prime.dialogue import CONFIRM_TIMEOUT, Dialogue
from plc.prime.messages import DataConfirm, DataRequest
from plc.prime.numbers import BROADCAST_ADDRESS, DataStatus

DATA_CONFIRM_TIMEOUT = 40.0
_RELAY_TIME, _RELAY_TIME_PER_BYTE = 0.2, 0.001  # generous, for a slow modulation

_BUSY = {DataStatus.MAC_BUSY, DataStatus.NO_BUFFERS, DataStatus.PREVIOUS_PENDING}
_NO_SUCH_NODE = {DataStatus.BAD_ADDRESS, DataStatus.BAD_HANDLE, DataStatus.BAD_DESTINATION}


class Sender:
    def __init__(self, dialogue: Dialogue, on_doubt: Callable[[], None]) -> None:
        """`on_doubt` is told when the modem's table of connections may differ from ours."""
        self._dialogue = dialogue
        self._on_doubt = on_doubt
        self._awaited_address: int | None = None
        self._relayed_by = 0.0

    async def send(self, address: int, datagram: Datagram, before_sending: Callable[[], None]) -> bool:
        def claim() -> None:
            before_sending()
            self._awaited_address = address

        def timeout() -> float:
            return DATA_CONFIRM_TIMEOUT + max(0, self._relayed_by - asyncio.get_running_loop().time())

        def is_ours(confirm: DataConfirm) -> bool:
            return confirm.address == address

        request = DataRequest(datagram.destination_port, datagram.source_port, address, datagram.payload)
        confirm = await self._dialogue.ask(request, DataConfirm, is_ours, timeout=timeout, before_sending=claim)
        if confirm is None or confirm.status in _NO_SUCH_NODE or confirm.status == DataStatus.CONNECTION_CLOSED:
            self._on_doubt()
        if confirm and confirm.status in _BUSY | _NO_SUCH_NODE:
            raise NotSent(f"the modem says {DataStatus(confirm.status).name.lower().replace('_', ' ')}")
        return confirm is not None and confirm.status == DataStatus.SUCCESS

    async def broadcast(self, datagram: Datagram, switches: int, before_sending: Callable[[], None]) -> bool:
        """Each switch repeats it after the modem has confirmed it, and the next request must wait for the line."""
        confirmed = await self.send(BROADCAST_ADDRESS, datagram, before_sending)
        relaying = switches * (_RELAY_TIME + _RELAY_TIME_PER_BYTE * len(datagram.payload))
        self._relayed_by = asyncio.get_running_loop().time() + relaying
        return confirmed

    def confirmed(self, address: int) -> None:
        if address == self._awaited_address:
            self._awaited_address = None

    def heard_from(self, address: int) -> None:
        if address == self._awaited_address:
            # The node answers already, so its confirm is about to come or was lost. Do not hold the line for that.
            self._awaited_address = None
            self._dialogue.expect_within(CONFIRM_TIMEOUT)
