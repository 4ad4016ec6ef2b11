"""Simulated meters that demand the IEC 62056-21 sign-on, on a bus of their own.

They are as strict as real ones. Bytes take their time on the wire, even in a lab that is otherwise instant. What is
sent at another speed than the receiver's, or while the host changes its speed, arrives as garbage. A character with
the wrong parity is not understood, and nor is an acknowledgement that comes within the reaction time.
"""

import asyncio
import json
import math
import random
import re
from collections.abc import Callable
from pathlib import Path

from dcu.dlms.hdlc.frames import Kind, Splitter
from dcu.iec21.messages import ACK, ETX, SPEEDS, STX, block_check, with_parity, without_parity
from dcu.lab.bus import FIRST_ADDRESS, INACTIVITY_TIMEOUT, Drop, SerialServer
from dcu.lab.iec_meter import ReadoutMeter
from dcu.lab.meter import SimulatedMeter
from dcu.tasks import Tasks
from plc.emulator.pty import Cable

PORT = "iec"
MODE_E_ADDRESS = "90000001"

_BITS_PER_BYTE = 10
_CHUNK = 64
_INBOX = 64
_LONGEST_LINE = 64
_WAIT_FOR_ACKNOWLEDGEMENT = 2.0
_REQUEST = re.compile(rb"/\?([0-9A-Za-z ]{0,32})!\r\n$")


def configuration(folder: Path, count: int) -> str:
    """The `[[wired]]` blocks for so many meters in mode C, and the one in mode E that comes with them."""
    iec, hdlc = (json.dumps(f"{scheme}://{folder / PORT}", ensure_ascii=False) for scheme in ("iec", "hdlc"))
    blocks = [f'url = {iec}\naddress = "{number:08d}"' for number in range(1, count + 1)]
    blocks.append(f'url = {hdlc}\naddress = {FIRST_ADDRESS}\nsign_on = "mode-e"\ndevice_address = "{MODE_E_ADDRESS}"')
    return "".join(f"\n[[wired]]\n{block}\n" for block in blocks if count)


class Station:
    """One meter's port. The values can be changed, to make it another make or a faulty one."""

    def __init__(self, meter: SimulatedMeter, bus: "IecBus") -> None:
        self.meter = meter
        self.first_speed, self.offered_speed = 300, 9600
        self.manufacturer = "LAB"
        self.signed_on = 0
        """How often."""
        self.data_block: Callable[[], bytes] | None = None
        """None for a meter in mode E."""
        self.address, self._model = MODE_E_ADDRESS, "\\2DLMS"
        if isinstance(meter, ReadoutMeter):
            self.data_block, self.address, self._model = meter.data_block, meter.serial_number[-8:], "TSNN153"
        self._bus = bus
        self._speed: int | None = None
        self._inbox: asyncio.Queue[bytes] = asyncio.Queue(_INBOX)
        self._deaf_until = 0.0

    @property
    def speed(self) -> int:
        return self._speed or self.first_speed

    def hear(self, raw: bytes, began: float) -> None:
        if began >= self._deaf_until and not self._inbox.full():
            self._inbox.put_nowait(raw)

    async def run(self) -> None:
        """From power-on."""
        self._inbox, self._deaf_until = asyncio.Queue(_INBOX), 0.0
        while True:
            self._speed = None
            asked = _REQUEST.search(await self._line())
            if asked and (not asked[1] or asked[1].decode().lstrip("0") == self.address.lstrip("0")):
                await self._sign_on()

    async def _line(self) -> bytes:
        line = b""
        while not line.endswith(b"\n"):
            raw = await self._inbox.get()
            line = (line + without_parity(raw))[-_LONGEST_LINE:] if raw == with_parity(raw) else b""
        return line

    async def _say(self, message: bytes) -> None:
        reaction_time = 0.02 if self.manufacturer[2].islower() else 0.2
        self._deaf_until = math.inf
        await asyncio.sleep(reaction_time)
        await self._bus.transmit(with_parity(message), self.speed)
        self._deaf_until = asyncio.get_running_loop().time() + reaction_time

    async def _sign_on(self) -> None:
        offer = b"%d" % SPEEDS.index(self.offered_speed)
        await self._say(b"/%b%b%b\r\n" % (self.manufacturer.encode(), offer, self._model.encode()))
        try:
            async with asyncio.timeout(_WAIT_FOR_ACKNOWLEDGEMENT):
                answer = await self._line()
        except TimeoutError:
            answer = b""
        is_acknowledgement = len(answer) == 6 and answer.startswith(ACK)
        options = answer[1:4:2] if is_acknowledgement else b"00"
        if is_acknowledgement and answer[2:3] == offer:
            self._speed = self.offered_speed
        self.signed_on += 1
        if options == b"22" and not self.data_block:
            await self._say(answer)
            await self._speak_hdlc()
        else:
            block = self.data_block() if self.data_block and options == b"00" else b"(ER0001)"
            await self._say(STX + block + ETX + bytes([block_check(block + ETX)]))

    async def _speak_hdlc(self) -> None:
        """Until it is told to disconnect, or is left alone."""
        loop, drop = asyncio.get_running_loop(), Drop(self.meter, FIRST_ADDRESS)
        try:
            async with asyncio.timeout(INACTIVITY_TIMEOUT) as inactivity:
                splitter, last_bytes = Splitter(), 0.0
                while True:
                    raw = await self._inbox.get()
                    splitter, last_bytes = splitter if loop.time() - last_bytes < 0.5 else Splitter(), loop.time()
                    for frame in splitter.feed(raw):
                        if answers := drop.answer(frame, loop.time()):
                            inactivity.reschedule(loop.time() + INACTIVITY_TIMEOUT)
                            await self._bus.transmit(b"".join(each.encode() for each in answers), self.speed)
                            if frame.kind is Kind.DISC:
                                return
        except TimeoutError:
            pass
        finally:
            drop.station.close()


class IecBus:
    def __init__(self, meters: list[SimulatedMeter], path: Path, seed: int) -> None:
        self.stations = {meter: Station(meter, self) for meter in meters}
        self.cable = Cable(path, None, lambda received: self._on_bytes(None, received))
        self.server = SerialServer(self._on_bytes)
        self.server_speed = 300
        self.server_has_parity = False
        """Whether its port is 7E1, and not 8N1."""
        self.echo = False
        self.disturb: Callable[[bytes], bytes] = lambda raw: raw
        """What the wire does to the meters' bytes."""
        self._to_server: Callable[[bytes], None] | None = None
        self._dice = random.Random(seed)
        self._tasks = Tasks()
        self._running: dict[SimulatedMeter, asyncio.Task[None]] = {}
        self._free_at = 0.0
        self._talkers = 0

    def start(self) -> None:
        self.cable.plug()
        for meter in self.stations:
            self.power_changed(meter)

    def power_changed(self, meter: SimulatedMeter) -> None:
        if meter in self._running:
            self._running.pop(meter).cancel()
        if meter.powered:
            self._running[meter] = self._tasks.spawn(self.stations[meter].run())

    async def close(self) -> None:
        self.cable.unplug()
        await self.server.close()
        await self._tasks.close()

    async def transmit(self, raw: bytes, speed: int) -> None:
        """From a meter."""
        self._talkers += 1
        try:
            for start in range(0, len(raw), size := min(_CHUNK, speed // 20)):
                chunk, heard_at = raw[start : start + size], self._host_speed
                await asyncio.sleep(len(chunk) * _BITS_PER_BYTE / speed)
                is_clear = heard_at == self._host_speed == speed and self._talkers == 1
                self._to_host(self.disturb(chunk) if is_clear else self._garbage(chunk))
        finally:
            self._talkers -= 1

    @property
    def _host_speed(self) -> int | None:
        return self.server_speed if self._to_server else self.cable.host_baud

    def _to_host(self, raw: bytes) -> None:
        if self._to_server:
            self._to_server(without_parity(raw) if self.server_has_parity else raw)
        else:
            self.cable.write(raw)

    def _garbage(self, raw: bytes) -> bytes:
        return self._dice.randbytes(len(raw))

    def _on_bytes(self, to_server: Callable[[bytes], None] | None, raw: bytes) -> None:
        self._to_server, loop = to_server, asyncio.get_running_loop()
        raw = with_parity(raw) if to_server and self.server_has_parity else raw
        if speed := self._host_speed:
            began = max(self._free_at, loop.time())
            self._free_at = began + len(raw) * _BITS_PER_BYTE / speed
            loop.call_at(self._free_at, self._arrive, raw, speed, began)

    def _arrive(self, raw: bytes, speed: int, began: float) -> None:
        if self.echo:
            self._to_host(raw)
        for station in self.stations.values():
            station.hear(raw if station.speed == speed == self._host_speed else self._garbage(raw), began)
