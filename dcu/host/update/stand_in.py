"""The installer in a sandbox. What stands for dpkg there keeps the package as a file, and runs none of its code."""

import asyncio
import tarfile
from collections.abc import Callable
from pathlib import Path

from dcu import __version__
from dcu.config.update import UpdateSettings
from dcu.files import write_whole
from dcu.host.update import deb, intake, signing
from dcu.host.update.installer import CUT_OFF, Failed, Installer
from dcu.host.update.journal import Folder, Step

COMMAND = "usr/bin/dcu"

_MOST_DATA = 256 * 1024 * 1024
_TO_STOP = 1.5  # a real installer takes its time too, in which the head-end can read the status


def write_package(target: Path, version: str, files: dict[str, bytes], name: str = deb.PACKAGE) -> None:
    """A package that is of use in a sandbox only."""
    control = f"Package: {name}\nVersion: {version}\nArchitecture: all\nDescription: a stand-in\n"

    def fill(archive: tarfile.TarFile) -> None:
        for path, content in files.items():
            deb.add(archive, f"./{path}", content)

    deb.write(target, {"control": control.encode()}, fill)


class StandIn:
    """Its daemon starts if the package has the dcu command, and all its Python files compile."""

    def __init__(self, root: Path) -> None:
        self.root = root
        self._package = root / "usr" / f"{deb.PACKAGE}.deb"
        self._starting = root / "usr" / "starting"
        self._is_up = False

    def installed(self) -> str | None:
        try:
            return deb.control(self._package).version
        except FileNotFoundError:
            return __version__
        except (OSError, ValueError):
            return None

    def repack(self, target: Path) -> None:
        self._package.parent.mkdir(parents=True, exist_ok=True)
        if not self._package.exists():
            write_package(target, __version__, {COMMAND: b""})
        else:
            write_whole(target, self._package.read_bytes())

    def install(self, package: Path, *, by_force: bool = False) -> None:
        write_whole(self._package, package.read_bytes())

    def guard(self, wanted: bool) -> None:
        """Each start of the daemon looks at the journal."""

    def stop(self) -> None:
        self._is_up = False

    def start(self) -> None:
        problem: str | None = f"it has no /{COMMAND}"
        try:
            for name, content in deb.files(self._package, "data", _MOST_DATA):
                if name == COMMAND:
                    problem = None
                if name.endswith(".py"):
                    compile(content, ascii(name)[1:-1], "exec", dont_inherit=True)
        except (SyntaxError, ValueError) as error:
            problem = str(error)
        if problem:
            raise Failed(f"the daemon of version {self.installed()} did not start: {problem}")
        self._starting.touch()

    def instance(self) -> str | None:
        return "this" if self._is_up else None

    def sleep(self, seconds: float) -> None:
        """Nobody else uses this package manager, so there is nothing to wait for."""

    def note_start(self) -> None:
        """Only the one start that the installer has ordered counts as its daemon's."""
        self._is_up = self._starting.exists()
        self._starting.unlink(missing_ok=True)


class Rehearsal:
    """Takes the installer through its steps from within the daemon, which it restarts where a unit would stop it."""

    def __init__(self, root: Path, state_dir: Path, rules: UpdateSettings, restart: Callable[[], None]) -> None:
        self._machine, self._folder = StandIn(root), Folder(root)
        self._state_dir = state_dir
        self._rules = rules
        self._restart = restart
        self._staged = asyncio.Event()
        self._machine.note_start()
        self.version = self._machine.installed() or __version__
        journal = self._folder.read()
        self._installer = Installer(self._machine, journal) if journal else None
        if self._installer and not self._machine.instance():
            self._installer.give_up(CUT_OFF)

    async def hand_over(self, ticket: str) -> None:
        """Raises Refused."""
        keys = signing.key_files(self._rules.keys)
        arguments = self._folder, ticket, self._state_dir, self._rules, keys, self.version
        self._installer = Installer(self._machine, await asyncio.to_thread(intake.stage, *arguments))
        self._staged.set()

    async def run(self) -> None:
        while True:
            if installer := self._installer:
                if installer.journal.step is Step.STAGED:
                    await asyncio.sleep(_TO_STOP)
                    installer.prepare()
                for pause in installer.watch():
                    await asyncio.sleep(pause)
                installer.clear_up()
                if not installer.journal.step.is_final:
                    self._restart()
            await self._staged.wait()
            self._staged.clear()

    def while_stopped(self) -> None:
        if installer := self._installer:
            if installer.journal.step is Step.SAVING:
                installer.swap()
            installer.roll_back()
