"""The steps of an installation, and of undoing it. Power may fail between any two lines.

This module and those that it imports run from a copy that the old version has set aside, on the standard library alone.
"""

import contextlib
import itertools
import logging
import shutil
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Protocol

from dcu.files import sync_folder
from dcu.host.update import deb, state
from dcu.host.update.journal import Folder, Journal, Step

log = logging.getLogger(__name__)

CUT_OFF = "the update was cut off, as by a power failure"

_SPARE = 16 * 1024 * 1024
_GREETING_TIMEOUT = 120
_ATTEMPTS = 5
_RETRY_DELAY = 60
_NO_WAY_BACK = "the rollback failed too"


class Failed(Exception):
    """Its words say why."""


class Machine(Protocol):
    """The package manager and the service manager. Each method raises Failed or OSError."""

    root: Path

    def installed(self) -> str | None:
        """The package's version, if it is wholly installed."""

    def repack(self, target: Path) -> None:
        """Writes a package of what is installed."""

    def install(self, package: Path, *, by_force: bool = False) -> None:
        """Starts nothing. By force, it runs none of the code that it replaces."""

    def guard(self, wanted: bool) -> None:
        """Sees to it that the next boot runs `recover`, whatever becomes of the package."""

    def stop(self) -> None: ...

    def start(self) -> None:
        """Returns when the daemon is ready."""

    def instance(self) -> str | None:
        """Differs for each start of the daemon. None while it is not ready."""

    def sleep(self, seconds: float) -> None: ...


class Installer:
    def __init__(self, machine: Machine, journal: Journal) -> None:
        self._machine = machine
        self._folder = Folder(machine.root)
        self._state_dir = Path(journal.state_dir)
        self.journal = journal

    def run(self) -> None:
        """The whole update, or its rollback if an earlier run was killed. Leaves the daemon running."""
        if self.journal.step is Step.STAGED:
            self.prepare()
        else:
            self.give_up(CUT_OFF)
        if self.journal.step is Step.SAVING:
            self.swap()
        for pause in self.watch():
            self._machine.sleep(pause)
        self.roll_back()
        try:
            if self.journal.step is Step.FAILED and not self._machine.instance():
                self._machine.start()
        except Failed as error:
            log.error("%s", error)
        self.clear_up()

    def recover(self) -> None:
        """At boot, before the daemon starts."""
        self.give_up(CUT_OFF)
        self.roll_back(at_boot=True)
        self.clear_up()

    def prepare(self) -> None:
        """While the old daemon still runs."""
        with self._or_give_up():
            self._machine.repack(self._folder.old)
            sync_folder(self._folder.work)
            self._check_space()
            self._machine.guard(True)
            self._note(Step.SAVING)

    def swap(self) -> None:
        with self._or_give_up():
            self._machine.stop()
            state.save(self._state_dir, self._folder.data)
            self._note(Step.INSTALLING)
            self._machine.install(self._folder.new)
            self._note(Step.TRIAL)
            self._machine.start()

    def watch(self) -> Iterator[int]:
        """The trial, if it is due. The caller waits for so many seconds between two looks."""
        if self.journal.step is not Step.TRIAL:
            return
        with self._or_give_up():
            first, version, trial = self._machine.instance(), self.journal.version, self.journal.trial
            for waited in itertools.count(1):
                if waited == trial:  # an earlier greeting may be that of a daemon that has frozen since
                    self._folder.greeting.unlink(missing_ok=True)
                yield 1
                if first is None or self._machine.instance() != first:
                    raise Failed(f"version {version} stopped within {waited} s of its start")
                if waited >= trial and self._folder.greeting.exists():
                    break
                if waited >= trial + _GREETING_TIMEOUT:
                    raise Failed(f"version {version} hangs, or does not reach its root helper")
            self._note(Step.DONE)

    def give_up(self, cause: str) -> None:
        self._folder.new.unlink(missing_ok=True)  # a full disk must still take the journal
        if self.journal.step in (Step.STAGED, Step.SAVING):
            self._note(Step.FAILED, f"{cause}; nothing was changed")
        elif self.journal.step in (Step.INSTALLING, Step.TRIAL):
            self._note(Step.ROLLING_BACK, cause)

    def roll_back(self, *, at_boot: bool = False) -> None:
        """If it is due."""
        journal, problem = self.journal, ""
        if journal.step is not Step.ROLLING_BACK:
            return
        for attempt in range(_ATTEMPTS):
            if attempt > 1:
                self._machine.sleep(_RETRY_DELAY)  # somebody may be running apt
            try:
                if not at_boot:  # where it would cancel the start that waits for us
                    self._machine.stop()
                if journal.previous == journal.version or self._machine.installed() != journal.previous:
                    self._machine.install(self._folder.old, by_force=attempt > 0)
                state.restore(self._folder.data, self._state_dir)
            except (Failed, OSError) as error:
                log.error("cannot roll back: %s", problem := _words(error))
            else:
                self._note(Step.FAILED, f"{journal.cause}; rolled back to version {journal.previous}")
                return
        self._note(Step.FAILED, f"{journal.cause}; {_NO_WAY_BACK}: {problem}")

    def clear_up(self) -> None:
        """If the update is over. What a failed rollback needed is kept, for a person to use."""
        if self.journal.step.is_final and self._folder.work.exists():
            self._machine.guard(False)
            if _NO_WAY_BACK in self.journal.cause:
                self._folder.installer.unlink(missing_ok=True)
            else:
                shutil.rmtree(self._folder.work, ignore_errors=True)

    def _check_space(self) -> None:
        """For the copy of the data, for putting it back, and for dpkg to hold two versions, each way."""
        data = state.size(self._state_dir)
        try:
            code = sum(deb.control(package).installed_size for package in (self._folder.new, self._folder.old))
        except ValueError as error:
            raise Failed(str(error)) from None
        needs = [(self._folder.work, data), (self._state_dir, data), (self._machine.root / "usr", code)]
        by_disk: Counter[int] = Counter()
        for place, size in needs:
            by_disk[place.stat().st_dev] += size
        for place, _ in needs:
            needed, free = by_disk[place.stat().st_dev] + _SPARE, shutil.disk_usage(place).free
            if free < needed:
                raise Failed(f"the disk of {place} has {free >> 20} MiB free, and {(needed >> 20) + 1} are needed")

    def _note(self, step: Step, cause: str = "") -> None:
        journal = self.journal._replace(step=step, cause=cause)
        self._folder.write(journal)
        self.journal = journal
        log.info("update to %s: %s%s", journal.version, step.replace("_", " "), cause and f": {cause}")

    @contextlib.contextmanager
    def _or_give_up(self) -> Iterator[None]:
        try:
            yield
        except (Failed, OSError) as error:
            self.give_up(_words(error))


def _words(error: Failed | OSError) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return str(error)
