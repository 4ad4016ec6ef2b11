"""The concentrator: `dcu serve` on its own disk, started again whenever it exits, as systemd does."""

import asyncio
import contextlib
import re
import shutil
import signal
import sys
from pathlib import Path

from dcu.config import toml
from tests.soak.disk import Disk
from tests.soak.lab import IDLE_TIMEOUT
from tests.soak.waiting import check, until
from tests.support.dlms_door import keys_of

HOST, DCSAP_PORT, DLMS_PORT, WEB_PORT, RECEIVER_PORT = "127.0.0.1", 16000, 4059, 8080, 4060
_RESTART_DELAY = 0.5
_OWN_KEYS = f"role,ek,ak\nmanagement,{keys_of().encryption.hex()},{keys_of().authentication.hex()}\n"
_CONFIGURATION = """
state_dir = "disk/state"
timezone = "Europe/Warsaw"
dcsap.listen = "{host}:{dcsap}"
dlms.listen = "{host}:{dlms}"
delivery = {{ to = "{host}:{receiver}", timeout = "20s" }}
web = {{ listen = "{host}:{web}", plain_http = true }}
modem = {{ kind = "{lab.plc}", port = "modem" }}
wired = [{{ url = "tcp://{host}:{lab.substation.balancing_port.number}" }}]
host = {{ mode = "sandbox", ntp_servers = ["{lab.time_server.address}"] }}
meters.families_dir = "families"
tasks = [
    {{ name = "load", what = "load", every = "1m" }},
    {{ name = "daily", what = "daily", every = "1m" }},
    {{ name = "billing", what = "billing", every = "1m" }},
    {{ name = "events", what = "events", every = "1m" }},
]
"""


class Unit:
    def __init__(self, folder, log):
        self.disk = Disk(folder)
        self.state = self.disk.path / "state"
        self.log = log
        self.may_fail = False
        """Whether it has a reason to exit by itself."""
        self.starts = self.failures = 0
        self._is_damaged = False
        self._config = folder / "dcu.toml"
        self._process = None
        self._signalled = None
        self._switch = asyncio.Lock()
        self._read = 0
        self._salvages = []

    async def install(self, lab):
        await self.disk.make()
        self.log.write_bytes(b"")
        ports = {"dcsap": DCSAP_PORT, "dlms": DLMS_PORT, "web": WEB_PORT, "receiver": RECEIVER_PORT}
        self._config.write_text(_CONFIGURATION.format(host=HOST, lab=lab, **ports))
        (families := self._config.with_name("families")).mkdir()
        for path in toml.shipped("families").glob("*.toml"):
            text = re.sub(r"(?m)^idle_timeout = \d+", f"idle_timeout = {IDLE_TIMEOUT}", path.read_text())
            (families / path.name).write_text(text)
        check(await self.import_keys(lab.key_list()), "the keys cannot be imported")

    async def import_keys(self, text):
        """The meters' from this list, and its own."""
        path = self._config.with_name("keys.csv")
        for content, options in (text, []), (_OWN_KEYS, ["--own"]):
            path.write_text(content)
            if await (await self._spawn("keys", "import", *options, path)).wait():
                return False
        return True

    async def run(self):
        while True:
            async with self._switch:
                self._process = process = await self._spawn("serve")
                self.starts += 1
            status = await process.wait()
            if process is not self._signalled:
                self.failures += 1
                check(self.may_fail, f"the daemon has exited by itself, with status {status}")
                await asyncio.sleep(_RESTART_DELAY)

    def kill(self, number=signal.SIGKILL):
        self._signalled = self._process
        with contextlib.suppress(ProcessLookupError):
            self._process.send_signal(number)

    @contextlib.asynccontextmanager
    async def stopped(self, number=signal.SIGKILL):
        async with self._switch:
            self.kill(number)
            await until("the daemon stops", lambda: self._process.returncode is not None)
            yield

    @contextlib.asynccontextmanager
    async def frozen(self):
        """With no thread in a system call."""

        def stands_still():
            with contextlib.suppress(OSError):  # a thread has just ended
                threads = Path(f"/proc/{self._process.pid}/task").iterdir()
                return all(") T " in (thread / "stat").read_text() for thread in threads)

        self._process.send_signal(signal.SIGSTOP)
        await until("it stands still", stands_still)
        yield
        self._process.send_signal(signal.SIGCONT)

    async def shut_down(self):
        async with self.stopped(signal.SIGTERM):
            check(self._process.returncode == 0, f"SIGTERM ends the daemon with status {self._process.returncode}")

    def expect_damage(self):
        """What was set aside earlier is taken away, as the manual asks."""
        self._is_damaged = True
        for copy in self.state.glob("damaged-*"):
            shutil.rmtree(copy)

    def note(self, text):
        with self.log.open("a") as log:
            print(f"--- {text}", file=log)

    def salvages(self):
        """Reads on in the log. Gives for each salvage so far the losses that it has owned up to."""
        with self.log.open("rb") as log:
            log.seek(self._read)
            news = log.read().rpartition(b"\n")[0]
        self._read += len(news)
        text = news.decode(errors="replace")
        check("Traceback" not in text, f"there is a traceback in the log:\n{text[text.find('Traceback') :][:4000]}")
        self._salvages += re.findall(r"is set aside; (.*); sequences are moved ahead", text)
        check(self._is_damaged or not self._salvages, "a database that nobody has damaged was set aside")
        return self._salvages

    def mark(self):
        return len(self.salvages())

    def may_have_lost(self, table, mark):
        """This is the only excuse for a loss: since the mark, a salvage has named the table."""
        return any(table in losses or "every table" in losses for losses in self.salvages()[mark:])

    async def _spawn(self, *arguments):
        with self.log.open("ab") as log:
            command = sys.executable, "-m", "dcu", *arguments, "--config", self._config
            return await asyncio.create_subprocess_exec(*command, stdout=log, stderr=log)
