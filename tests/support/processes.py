"""Real processes, for the tests that use the product as its users do."""

import contextlib
import os
import queue
import socket
import subprocess
import sys
import threading
import time
from pathlib import Path

BIN = Path(sys.executable).parent
PATIENCE = 60


def eventually(condition):
    deadline = time.monotonic() + PATIENCE
    while not (value := condition()):
        assert time.monotonic() < deadline, f"still not so after {PATIENCE} s"
        time.sleep(0.05)
    return value


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def run(*arguments, program=BIN / "dcu", **options):
    options["env"] = os.environ | {"TZ": "UTC"} | options.get("env", {})
    return subprocess.run(
        [program, *map(str, arguments)], capture_output=True, text=True, timeout=3 * PATIENCE, check=False, **options
    )


class Process(subprocess.Popen):
    """Its two output streams are collected together in `output`."""

    def __init__(self, *arguments, **options):
        super().__init__(
            list(map(str, arguments)), stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, **options
        )
        self.output = ""
        self._ready = queue.Queue()
        self._reader = threading.Thread(target=self._read, daemon=True)
        self._reader.start()

    def _read(self):
        for line in self.stdout:
            self.output += line
            if line.startswith("ready"):
                self._ready.put(line)
        self._ready.put(None)

    def port_when_ready(self):
        line = self._ready.get(timeout=PATIENCE)
        assert line, self.output
        return int(line.split("127.0.0.1:")[1].split(",")[0])

    def stop(self):
        self.terminate()
        try:
            status = self.wait(PATIENCE)
        finally:
            self.kill()
        self._reader.join(PATIENCE)
        self.stdout.close()
        return status


@contextlib.contextmanager
def started(*arguments, **options):
    process = Process(*arguments, **options)
    try:
        yield process
    finally:
        process.stop()
    assert "Traceback" not in process.output, process.output
