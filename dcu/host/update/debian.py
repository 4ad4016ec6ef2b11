"""The installer on a real unit: dpkg and systemctl, and the program that the two update units run."""

import contextlib
import hashlib
import logging
import os
import signal
import subprocess
import tarfile
import tempfile
import time
from pathlib import Path

from dcu.files import sync_folder, write_whole
from dcu.host.update import deb
from dcu.host.update.installer import Failed, Installer
from dcu.host.update.journal import Folder

log = logging.getLogger(__name__)

UPDATE_UNIT = "dcu-gateway-update.service"

_DAEMON = "dcu-gateway.service"
_HELPER, _HELPER_SOCKET = "dcu-gateway-helper.service", "dcu-gateway-helper.socket"
_ROLLBACK = "dcu-gateway-rollback.service"
_ENVIRONMENT = {"PATH": "/usr/sbin:/usr/bin:/sbin:/bin", "LC_ALL": "C.UTF-8", "DEBIAN_FRONTEND": "noninteractive"}
_OFFLINE = {"SYSTEMD_OFFLINE": "1"}
"""Keeps the package's scripts from starting the daemon: its data may not be back yet, and at boot it waits for us."""
_TIMEOUT = 900
_MOST_OUTPUT = 4 * 1024 * 1024
_OF_THE_DATABASE = "Status", "Config-Version", "Conffiles", "Triggers-Awaited", "Triggers-Pending"


class Debian:
    root = Path("/")

    def installed(self) -> str | None:
        try:
            status = deb.fields(self._query("--status"))
        except Failed:
            return None
        return status["Version"] if status["Status"].endswith(" ok installed") else None

    def repack(self, target: Path) -> None:
        """A configuration file that was edited stays out, or dpkg would take the edits for ours, to be replaced."""
        status = deb.fields(self._query("--status"))
        conffiles = {words[0]: words[1:] for line in status.get("Conffiles", "").split("\n") if (words := line.split())}
        pristine = [name for name, notes in conffiles.items() if notes == [self._md5(name)]]
        control = "".join(f"{name}: {value}\n" for name, value in status.items() if name not in _OF_THE_DATABASE)
        files = {name: self._query("--control-show", name) for name in self._query("--control-list").split()}
        files |= {"control": control, "conffiles": "".join(f"{name}\n" for name in pristine)}
        listed = [name for name in self._query("--listfiles").splitlines() if name.startswith("/")]
        parents = {name.rpartition("/")[0] for name in listed}

        def fill(archive: tarfile.TarFile) -> None:
            for name in listed:
                path = self.root / name.lstrip("/")
                if os.path.lexists(path) and (name in pristine or name not in conffiles):
                    # /lib is a folder to the package, and a link on the disk.
                    archive.add(path.resolve() if name in parents else path, f".{name}", recursive=False)

        deb.write(target, {name: text.encode(errors="surrogateescape") for name, text in files.items() if text}, fill)

    def install(self, package: Path, *, by_force: bool = False) -> None:
        if by_force:
            for script in ("prerm", "postrm"):
                (self.root / f"var/lib/dpkg/info/{deb.PACKAGE}.{script}").unlink(missing_ok=True)
        self._run("dpkg", "--force-confold", "--install", str(package), **_OFFLINE)
        os.sync()  # what the package's scripts wrote, above all

    def guard(self, wanted: bool) -> None:
        units = self.root / "etc/systemd/system"
        copy, link = units / _ROLLBACK, units / "multi-user.target.wants" / _ROLLBACK
        shipped = Path("/lib/systemd/system", _ROLLBACK)
        if not wanted:
            copy.unlink(missing_ok=True)
            return
        link.parent.mkdir(parents=True, exist_ok=True)
        write_whole(copy, (self.root / shipped.relative_to("/")).read_bytes())
        if not link.is_symlink():
            link.symlink_to(shipped)
        sync_folder(link.parent)

    def stop(self) -> None:
        if self._property("LoadState") == "loaded" or self.instance():
            self._run("systemctl", "stop", _DAEMON)

    def start(self) -> None:
        self._run("systemctl", "daemon-reload")
        # The root helper may hold the timer that undoes a network change, so it must not wait for a caller.
        renewal = ("stop", _HELPER), ("restart", _HELPER_SOCKET), ("start", _HELPER)
        for command in (("reset-failed", _DAEMON, _HELPER), *renewal):
            with contextlib.suppress(Failed):  # the trial tells whether the root helper works
                self._run("systemctl", *command)
        try:
            self._run("systemctl", "start", _DAEMON)
        except Failed:
            raise Failed(f"the daemon of version {self.installed()} did not start") from None

    def start_soon(self) -> None:
        """At boot, systemd has planned with the units of the other version, or of none."""
        self._run("systemctl", "daemon-reload")
        self._run("systemctl", "--no-block", "start", _HELPER_SOCKET, _DAEMON)

    def instance(self) -> str | None:
        return self._property("MainPID") if self._property("ActiveState") == "active" else None

    def sleep(self, seconds: float) -> None:
        time.sleep(seconds)

    def _md5(self, name: str) -> str | None:
        try:
            return hashlib.md5((self.root / name.lstrip("/")).read_bytes(), usedforsecurity=False).hexdigest()
        except FileNotFoundError:
            return None

    def _property(self, name: str) -> str:
        return self._run("systemctl", "show", "--value", f"--property={name}", _DAEMON).strip()

    def _query(self, option: str, *more: str) -> str:
        return self._run("dpkg-query", option, deb.PACKAGE, *more)

    def _run(self, *command: str, **environment: str) -> str:
        """Output goes to files, since whatever a package's script leaves running would hold a pipe open."""
        place = Folder(self.root).path
        with tempfile.TemporaryFile(dir=place) as output, tempfile.TemporaryFile(dir=place) as errors:
            process = subprocess.Popen(
                command,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=errors,
                env=_ENVIRONMENT | environment,
                process_group=0,
                umask=0o022,
            )
            try:
                process.wait(_TIMEOUT)
            except subprocess.TimeoutExpired:
                os.killpg(process.pid, signal.SIGKILL)
                process.wait()
                raise Failed(f"{command[0]} did not finish within {_TIMEOUT} s") from None
            output.seek(0)
            errors.seek(0)
            if process.returncode:
                complaint = " ".join(errors.read(_MOST_OUTPUT).decode(errors="replace").split())
                log.info("%s: %s", " ".join(command), complaint[-4000:])
                raise Failed(f"{command[0]} failed: {complaint[-400:] or f'status {process.returncode}'}")
            return output.read(_MOST_OUTPUT).decode(errors="surrogateescape")


def main(verb: str) -> None:
    logging.basicConfig(level=logging.INFO, format="%(message)s")
    machine = Debian()
    folder = Folder(machine.root)
    # Starting a target starts the rollback unit too, and an installer that is at work needs no recovering.
    with contextlib.suppress(BlockingIOError), folder.locked(wait=verb == "install"):
        if journal := folder.read():
            installer = Installer(machine, journal)
            if verb == "install":
                installer.run()
            else:
                installer.recover()
                machine.start_soon()
