"""What surrounds the concentrator itself: the switches of its covers, its power supply, and a time server."""

import asyncio
import contextlib
import os
import socket
from pathlib import Path

from dcu.clock import Clock
from dcu.config.host import COVERS, POWER_FAIL
from dcu.host import ntp
from dcu.host.input_devices import EV_SW, EV_SYN, INPUT_EVENT, SYN_REPORT
from dcu.lab.tcp_port import HOST

_SWITCH = 0x10  # SW_MACHINE_COVER
_BOUNCES = 2
_TO_SETTLE = 0.2


class Contacts:
    """A FIFO for each, with the events of a Linux input device."""

    def __init__(self, folder: Path) -> None:
        self._paths = {name: folder / "inputs" / name for name in (*COVERS, POWER_FAIL)}
        self._descriptors: dict[str, int] = {}
        for name, path in self._paths.items():
            path.parent.mkdir(exist_ok=True)
            path.unlink(missing_ok=True)
            os.mkfifo(path, 0o600)
            self._descriptors[name] = os.open(path, os.O_RDWR | os.O_NONBLOCK)  # so events wait for the daemon
            self._send(name, False)

    @property
    def configuration(self) -> str:
        return "".join(f'[host.inputs.{n}]\ndevice = "inputs/{n}"\nswitch = {_SWITCH}\n\n' for n in self._paths)

    async def set(self, name: str, active: bool) -> None:
        """It bounces, and takes as long as a hand would."""
        self._send(name, *[active, not active] * _BOUNCES, active)
        await asyncio.sleep(_TO_SETTLE)

    def close(self) -> None:
        for descriptor in self._descriptors.values():
            os.close(descriptor)

    def _send(self, name: str, *levels: bool) -> None:
        events = (event for level in levels for event in ((EV_SW, _SWITCH, level), (EV_SYN, SYN_REPORT, 0)))
        with contextlib.suppress(BlockingIOError):
            os.write(self._descriptors[name], b"".join(INPUT_EVENT.pack(0, 0, *event) for event in events))


class TimeServer:
    def __init__(self, clock: Clock, port: int = 0) -> None:
        """On another port if that one is taken."""
        self._clock = clock
        self.answers = True
        self.offset = 0.0
        self.requests = 0
        self._socket = socket.socket(type=socket.SOCK_DGRAM)
        self._socket.setblocking(False)
        try:
            self._socket.bind((HOST, port))
        except OSError:
            self._socket.bind((HOST, 0))
        self.address = f"{HOST}:{self._socket.getsockname()[1]}"
        asyncio.get_running_loop().add_reader(self._socket, self._answer)

    def close(self) -> None:
        asyncio.get_running_loop().remove_reader(self._socket)
        self._socket.close()

    def _answer(self) -> None:
        with contextlib.suppress(OSError):
            raw, client = self._socket.recvfrom(1024)
            now = ntp.stamp(self._clock.now() + self.offset)
            if (request := ntp.Packet.decode(raw)) and request.mode == ntp.CLIENT:
                self.requests += 1
                if self.answers:
                    self._socket.sendto(ntp.Packet(ntp.SERVER, now, request.sent, now, stratum=1).encode(), client)


class Cabinet:
    def __init__(self, folder: Path, clock: Clock, ntp_port: int = 0) -> None:
        self.contacts = Contacts(folder)
        self.time_server = TimeServer(clock, ntp_port)

    @property
    def configuration(self) -> str:
        """For a file in the same folder."""
        host = f'[host]\nmode = "sandbox"\nntp_servers = ["{self.time_server.address}"]\ndevice_id_2 = "LAB-0001"\n'
        return f"{host}\n{self.contacts.configuration}"

    def close(self) -> None:
        self.contacts.close()
        self.time_server.close()
