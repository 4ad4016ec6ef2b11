"""The daemon and the commands under a memory cap, and input that is larger."""

import contextlib
import json
import re
import resource
import socket
import struct
import threading
from urllib.request import urlopen

from dcu.dlms.services import Service
from tests.support.hes import ENERGY, encoded, item
from tests.support.processes import BIN, PATIENCE, eventually, run, started

MIB = 2**20
CAP = 256 * MIB
"""Of private memory, which counts 8 MiB for each thread's stack."""
HUGE = 2 * CAP
HEADER = struct.Struct(">IQi")


def huge(piece=b"x"):
    block = piece * (MIB // len(piece))
    return [block] * (HUGE // len(block) + 1)


def cap(pid=0):
    resource.prlimit(pid, resource.RLIMIT_DATA, (CAP, CAP))


def command(*arguments, **options):
    """It must fail by its own choice. Gives its words."""
    result = run(f"--data={CAP}", BIN / "dcu", *arguments, program="prlimit", **options)
    assert result.returncode > 0 and result.stderr.startswith("dcu: "), result.stderr[-2000:]
    assert len(result.stderr) < 1000
    return result.stderr


@contextlib.contextmanager
def pouring(connection, pieces):
    """Sends them meanwhile, until they end or the other side has had enough."""

    def pour():
        with contextlib.suppress(OSError):
            for piece in pieces:
                connection.sendall(piece)

    with connection:
        thread = threading.Thread(target=pour)
        thread.start()
        try:
            yield thread
        finally:
            with contextlib.suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)
            thread.join()


def receive(connection, size):
    """Fewer bytes if the connection ends."""
    received = b""
    with contextlib.suppress(ConnectionError):
        while len(received) < size and (more := connection.recv(size - len(received))):
            received += more
    return received


def message(device_id, payload):
    return HEADER.pack(device_id, 1, len(payload)) + payload


def reply(connection):
    """A DCSAP error's number, or the APDU."""
    *_, size = HEADER.unpack(receive(connection, HEADER.size))
    return size if size < 0 else receive(connection, size)


class Daemon:
    def __init__(self, folder, process):
        self.folder, self.config, self._process = folder, folder / "dcu.toml", process
        self.dcsap_port = process.port_when_ready()
        self.web_port = int(eventually(lambda: re.search(r"Web UI: http://127.0.0.1:(\d+)", process.output))[1])
        self.dlms_port = int(eventually(lambda: re.search(r"DLMS.*127.0.0.1:(\d+)", process.output))[1])
        self.token = run("user", "tokens", "add", "demo", "limits", "--config", self.config).stdout.strip()
        self.meters = eventually(self._all_meters)
        cap(self.pid)

    @property
    def pid(self):
        return int((self.folder / "dcu.pid").read_text())

    def connect(self, port=None):
        return socket.create_connection(("127.0.0.1", port or self.dcsap_port), PATIENCE)

    def ask(self, device_id, payload):
        with self.connect() as connection:
            connection.sendall(message(device_id, payload))
            return reply(connection)

    def assert_serves(self):
        def reads_a_meter():
            with contextlib.suppress(struct.error, ConnectionError):  # sessions that have just closed may still count
                answer = self.ask(self.meters["SAG2030000001"], encoded(Service.GET, item(ENERGY)))
                return isinstance(answer, bytes) and answer[3] == 0

        eventually(reads_a_meter)
        with urlopen(f"http://127.0.0.1:{self.web_port}/healthz", timeout=PATIENCE) as health:
            assert json.load(health)["checks"]["database"]
        output, self._process.output = self._process.output, ""
        assert "Traceback" not in output and "MemoryError" not in output, output[-3000:]

    def _all_meters(self):
        listed = json.loads(run("meters", "--json", "--port", self.dcsap_port).stdout)
        return len(listed) == 3 and {meter["name"]: meter["device_id"] for meter in listed}


@contextlib.contextmanager
def capped_demo(folder):
    options = (
        "--state",
        folder,
        "--dcsap-port",
        0,
        "--web-port",
        0,
        "--dlms-port",
        0,
        "--instant",
        "--meters",
        2,
        "--days",
        30,
    )
    with started(BIN / "dcu", "demo", *options) as process:
        yield Daemon(folder, process)
