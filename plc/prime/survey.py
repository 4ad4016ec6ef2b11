"""Measurements. Only a node's phase costs air time."""

import asyncio
import contextlib
import math

from plc.modem import NotSent
from plc.prime.dialogue import Dialogue
from plc.prime.messages import MessageError, PhaseRequest, PhaseResponse, RemoteAck
from plc.prime.numbers import Ack, MacCounter, PhyCounter, Pib
from plc.prime.records import Link
from plc.prime.topology import Topology

_PHASE_TIMEOUT = 15.0
_LINKS_STAY_FRESH = 30.0  # the list has all the nodes, so a round of measurements shares one reading


async def read_counters(dialogue: Dialogue) -> dict[str, int]:
    values = {counter.name: await dialogue.get_number(counter) for counter in MacCounter}
    values |= {counter.name: await dialogue.get_phy(counter) for counter in PhyCounter}
    return {name.lower(): value for name, value in values.items() if value is not None}


class Survey:
    def __init__(self, dialogue: Dialogue, topology: Topology) -> None:
        self._dialogue = dialogue
        self._topology = topology
        self._links_read = -math.inf
        self._asking = asyncio.Lock()
        self._asked: bytes | None = None
        self._answered = asyncio.Event()

    async def measure(self, mac: bytes) -> None:
        async with self._asking:
            self._asked = mac
            self._answered.clear()
            ack = await self._dialogue.ask(
                PhaseRequest(mac), RemoteAck, lambda ack: ack.acknowledged == PhaseRequest.command
            )
            if ack and ack.code != Ack.OK:
                raise NotSent("the modem will not ask the node for its phase")
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_PHASE_TIMEOUT):
                    await self._answered.wait()
        position = self._topology.position(mac)
        await self.read_links(_LINKS_STAY_FRESH if position and position.snr is not None else 0)

    def on_phase(self, response: PhaseResponse) -> None:
        self._topology.note_phase(response)
        if response.mac == self._asked:
            self._answered.set()

    async def read_links(self, max_age: float) -> None:
        """PRIME 1.3.6 has no such list."""
        now = asyncio.get_running_loop().time()
        if now >= self._links_read + max_age:
            self._links_read = now
            records = await self._dialogue.get_list(Pib.LINK_QUALITY, may_be_empty=True)
            with contextlib.suppress(MessageError):
                self._topology.load_links(Link.decode_all(records or b""))
