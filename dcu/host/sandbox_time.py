"""The sandbox's clock, and its stand-in for chronyd, which really asks NTP servers if they are on loopback."""

import asyncio
import contextlib
import ipaddress
import socket
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

from dcu.clock import Clock
from dcu.files import write_whole
from dcu.host import ntp
from dcu.host.root.chrony import SOURCES, TOLERANCE
from dcu.host.system import Refused
from dcu.tasks import wait_at_most

_POLL, _IN_A_BURST = 64.0, 2.0
_BURST = 8
_TIMEOUT = 1.0
_NEVER = 2**32 - 1


class SandboxClock(Clock):
    """The machine's clock and an offset, which outlasts a restart as a real-time clock would."""

    def __init__(self, machine: Clock, root: Path) -> None:
        self._machine = machine
        self._path = root / "clock-offset"
        self._offset = 0.0
        with contextlib.suppress(OSError, ValueError):
            self._offset = int(self._path.read_text()) / 1000

    def now(self) -> float:
        return self._machine.now() + self._offset

    def is_synchronised(self) -> bool:
        return abs(self._offset) <= TOLERANCE and self._machine.is_synchronised()

    def step(self, seconds: float) -> None:
        self._offset += seconds
        with contextlib.suppress(OSError):
            write_whole(self._path, f"{round(self._offset * 1000)}\n".encode())


class _Sample(NamedTuple):
    host: str
    time: float


class Chronyd:
    """It follows the first server that answers. Without any, it takes the machine's word for the time."""

    def __init__(self, root: Path, clock: SandboxClock) -> None:
        self._path = root / SOURCES
        self._path.parent.mkdir(parents=True, exist_ok=True)
        self._clock = clock
        self._loop = asyncio.get_running_loop()
        self._servers: list[tuple[str, int]] = []
        self._sample: _Sample | None = None
        self._answering = False
        self._burst = 0
        self._news = asyncio.Event()
        self._load()

    async def run(self) -> None:
        while True:
            self._news.clear()
            await self._poll()
            self._burst = 0 if self._answering and not self._news.is_set() else max(self._burst - 1, 0)
            await wait_at_most(_IN_A_BURST if self._burst else _POLL, self._news)

    async def chronyc(self, words: list[str]) -> str:
        output = []
        for command in words[words.index("-m") + 1 :]:
            match command.split():
                case ["tracking"]:
                    valid = self._sample or (not self._servers and self._clock.is_synchronised())
                    source, leap = self._sample.host if self._sample else "", "Normal" if valid else "Not synchronised"
                    output.append(f"0,{source},2,0,0,0,0,0,0,0,0,0,0,{leap}")
                case ["sources"] if not self._servers:
                    output.append("#,*,,0,6,0,0,0,0,0")
                case ["sources"]:
                    age = int(self._loop.time() - self._sample.time) if self._sample else _NEVER
                    output.append(f"^,{'*' if self._sample else '?'},,1,6,{int(self._answering)},{age},0,0,0")
                case ["reload", "sources"]:
                    self._load()
                case ["reset", "sources"]:
                    self._sample, self._answering = None, False
                case ["burst", _]:
                    self._start_burst()
                case ["settime", day, time, "UTC"]:
                    self._clock.step(datetime.fromisoformat(f"{day}T{time}Z").timestamp() - self._clock.now())
                case ["online"] | ["makestep", _, _] | ["manual", "on" | "off" | "reset"]:
                    pass
                case _:
                    raise Refused(f"the sandbox's chronyc has no {command}")
        return "\n".join(output)

    def _load(self) -> None:
        lines = map(str.split, self._path.read_text().splitlines() if self._path.exists() else [])
        servers = [(words[1], int(words[3])) for words in lines if words[:1] == ["server"]]
        if servers != self._servers:
            self._servers, self._sample, self._answering = servers, None, False
            self._start_burst()

    def _start_burst(self) -> None:
        self._burst = _BURST
        self._news.set()

    async def _poll(self) -> None:
        for host, port in self._servers:
            with contextlib.suppress(OSError, ValueError):
                behind = await self._ask("127.0.0.1" if host == "localhost" else host, port)
                if abs(behind) > TOLERANCE:
                    self._clock.step(behind)
                self._sample, self._answering = _Sample(host, self._loop.time()), True
                return
        self._answering = False

    async def _ask(self, host: str, port: int) -> float:
        """No name is looked up. Raises OSError and ValueError."""
        address = ipaddress.ip_address(host)
        if not address.is_loopback:
            raise ValueError("the sandbox reaches nothing but loopback")
        with socket.socket(socket.AF_INET if address.version == 4 else socket.AF_INET6, socket.SOCK_DGRAM) as link:
            link.setblocking(False)
            link.connect((host, port))
            asked = self._clock.now()
            link.send(ntp.Packet(ntp.CLIENT, ntp.stamp(asked)).encode())
            async with asyncio.timeout(_TIMEOUT):
                reply = ntp.Packet.decode(await self._loop.sock_recv(link, 1024))
        if not reply or (reply.mode, reply.origin) != (ntp.SERVER, ntp.stamp(asked)):
            raise ValueError("this is no answer to our request")
        if reply.leap == ntp.UNSYNCHRONISED or not 0 < reply.stratum < 16:
            raise ValueError("the server does not know the time")
        return (ntp.unix_time(reply.received) + ntp.unix_time(reply.sent) - asked - self._clock.now()) / 2
