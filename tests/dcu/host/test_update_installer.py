"""The installer's steps on a model of a unit, with a power cut before each thing that it does to the disk."""

import contextlib
import itertools
import os
import shutil
import subprocess
import sys
from unittest import mock

import pytest

from dcu.config.update import UpdateSettings
from dcu.host.update import deb, intake, state
from dcu.host.update.installer import Failed, Installer
from dcu.host.update.journal import Folder, Step
from dcu.host.update.stand_in import write_package
from dcu.recovery import swap
from dcu.store.database import RESTORED
from tests.support.updates import NEWER, bundle_of, trust

OLD = "1.0"
DATA = {"dcu.sqlite": b"old data", "dcu.sqlite-wal": b"old commits", "device.key": b"key"}
RULES = UpdateSettings("generic", (), None, False, 1024 * 1024, 4)
BUNDLE = bundle_of()


class PowerCut(BaseException):
    pass


class Board:
    """Its dpkg leaves half a package when cut off, its new daemon migrates the data, and unsynced files are lost."""

    def __init__(self, root, flaw=None):
        self.root, self.flaw = root, flaw
        self.state, self.folder = root / "state", Folder(root)
        self.version, self.pid, self.is_guarded, self.slept = OLD, 1, False, 0
        self.fuse, self.is_cut = None, False
        for name in ("state", "usr"):
            (root / name).mkdir(parents=True)
        for name, content in {**DATA, state.BUNDLE: BUNDLE}.items():
            (self.state / name).write_bytes(content)
        trust(root)
        self._synced = {(path.stat().st_ino, path.read_bytes()) for path in self._files()}

    def installed(self):
        return self.version

    def repack(self, target):
        write_package(target, self.version, {})

    def install(self, package, by_force=False):
        assert self.is_guarded and not self.pid
        version = deb.control(package).version
        if self.flaw == "dpkg is locked" or (self.flaw == "prerm fails" and version == OLD and not by_force):
            raise Failed("dpkg failed")
        self.tick()
        self.version = None
        self.tick()
        if self.flaw == "dpkg is broken" or (self.flaw == "postinst fails" and version == NEWER):
            raise Failed("dpkg failed")
        self.version = version

    def guard(self, wanted):
        self.tick()
        self.is_guarded = wanted

    def stop(self):
        self.tick()
        self.pid = None

    def start(self):
        self.tick()
        if self.version == NEWER:
            for name in ("dcu.sqlite", "dcu.sqlite-wal", "dcu.sqlite-shm"):
                (self.state / name).write_bytes(b"new data")
                self._synced.add(((self.state / name).stat().st_ino, b"new data"))
        if self.version != OLD and self.flaw in ("does not start", "prerm fails", "dpkg is broken"):
            raise Failed("the daemon did not start")
        self.pid = 2

    def instance(self):
        return self.pid and str(self.pid)

    def sleep(self, seconds):
        self.tick()
        self.slept += seconds
        if self.pid and self.flaw != "has no helper" and (self.flaw != "freezes" or self.slept == 1):
            self.folder.greeting.touch()
        if self.slept == RULES.trial:
            self.pid = {"restarts": 3, "dies": None}.get(self.flaw, self.pid)

    def tick(self):
        self.is_cut = self.is_cut or self.fuse == 0
        if self.is_cut:
            raise PowerCut
        self.fuse = self.fuse and self.fuse - 1

    def stage(self):
        keys = [self.root / "update-keys/release.pub"]
        return intake.stage(self.folder, "ticket", self.state, RULES, keys, OLD)

    def update(self):
        Installer(self, self.stage()).run()

    def boot(self):
        if self.folder.installer.exists() and (journal := self.folder.read()):
            Installer(self, journal).recover()

    def cut(self, work, after):
        """Whether the power failed before the work was done."""

        def fused(call):
            return lambda *arguments, **options: self.tick() or call(*arguments, **options)

        def fsync(descriptor):
            if os.path.isfile(path := f"/proc/self/fd/{descriptor}"):  # noqa: PTH113
                with open(path, "rb") as file:  # noqa: PTH123
                    self._synced.add((os.fstat(descriptor).st_ino, file.read()))

        self.fuse = after
        calls = {name: fused(getattr(os, name)) for name in ("rename", "replace", "unlink", "rmdir")}
        with mock.patch.multiple(os, fsync=fused(fsync), **calls), contextlib.suppress(PowerCut):
            work()
        was_cut, self.fuse, self.is_cut = self.is_cut, None, False
        if was_cut:
            self.pid = None
            for path in self._files():
                if (path.stat().st_ino, path.read_bytes()) not in self._synced:
                    path.write_bytes(b"")
        return was_cut

    def _files(self):
        return [path for path in self.root.rglob("*") if path.is_file()]

    def data(self):
        return {path.name: path.read_bytes() for path in self.state.iterdir() if path.name != state.BUNDLE}

    def ending(self):
        """One of the three that there may be."""
        journal, data = self.folder.read(), self.data()
        if journal and journal.step is Step.DONE:
            assert (self.version, data["dcu.sqlite"], self.slept >= RULES.trial) == (NEWER, b"new data", True)
            return "updated"
        assert self.version == OLD
        if journal and "rolled back" in journal.cause:
            assert (journal.step, data) == (Step.FAILED, DATA | {"restored": b""})
            return "rolled back"
        assert data == DATA and (not journal or journal.step is Step.FAILED)
        return "untouched"


@pytest.fixture(autouse=True)
def small_installer(request):
    if "copy" in request.node.name:
        yield
    else:
        with mock.patch.object(intake, "_INSTALLER", []):
            yield


@pytest.mark.parametrize(
    ("flaw", "expected"),
    [(None, ["untouched", "rolled back", "updated"]), ("dies", ["untouched", "rolled back"])],
)
def test_a_power_cut_at_every_step(tmp_path, flaw, expected):
    endings = []
    for steps in itertools.count():
        board = Board(tmp_path / str(steps), flaw)
        was_cut = board.cut(board.update, steps)
        board.cut(board.boot, None)
        endings.append(board.ending())
        if not was_cut:
            break
    assert [ending for ending, _ in itertools.groupby(endings)] == expected
    assert steps > 40


def test_a_second_cut_at_every_step_of_the_recovery(tmp_path):
    for steps in itertools.count():
        board = Board(tmp_path / str(steps))
        with mock.patch.object(board, "sleep", lambda _, board=board: setattr(board, "is_cut", True)):
            assert board.cut(board.update, None)
        was_cut = board.cut(board.boot, steps)
        board.cut(board.boot, None)
        assert board.ending() == "rolled back"
        if not was_cut:
            break
    assert steps > 20


@pytest.mark.parametrize(
    ("flaw", "words"),
    [
        ("postinst fails", "dpkg failed"),
        ("dpkg is locked", "dpkg failed"),
        ("does not start", "did not start"),
        ("prerm fails", "did not start"),
        ("restarts", "stopped within 4 s"),
        ("dies", "stopped within 4 s"),
        ("freezes", "hangs"),
        ("has no helper", "does not reach its root helper"),
    ],
)
def test_an_unhealthy_version_is_rolled_back_and_the_old_one_runs(tmp_path, flaw, words):
    (board := Board(tmp_path, flaw)).update()
    assert board.ending() == "rolled back" and words in board.folder.read().cause
    assert board.pid and not board.is_guarded and not board.folder.work.exists()


def test_an_installer_that_is_killed_rolls_back_when_it_is_started_again(tmp_path):
    board = Board(tmp_path)
    with mock.patch.object(board, "sleep", side_effect=PowerCut), pytest.raises(PowerCut):
        board.update()
    Installer(board, board.folder.read()).run()
    assert board.ending() == "rolled back" and board.pid


def test_a_rollback_that_cannot_be_done_says_so_and_keeps_what_it_needs(tmp_path):
    (board := Board(tmp_path, "dpkg is broken")).update()
    assert board.folder.read().cause == "dpkg failed; the rollback failed too: dpkg failed"
    assert sorted(path.name for path in board.folder.work.iterdir()) == ["data", "old.deb"]


def test_too_little_space_stops_it_before_the_daemon_is_stopped(tmp_path):
    board = Board(tmp_path)
    os.truncate(board.state / "dcu.sqlite", 100 << 20)
    with mock.patch.object(shutil, "disk_usage", return_value=mock.Mock(free=200 << 20)):
        board.update()
    assert "has 200 MiB free, and 217 are needed; nothing was changed" in board.folder.read().cause
    assert (board.version, board.pid) == (OLD, 1)


@pytest.mark.parametrize("name", ["dcu.sqlite", "dcu.sqlite-wal"])
def test_saving_follows_no_link(tmp_path, name):
    board = Board(tmp_path)
    (board.state / name).rename(tmp_path / "elsewhere")
    (board.state / name).symlink_to(tmp_path / "elsewhere")
    board.update()
    assert board.folder.read().cause == f"{name} is not a plain file of the state folder's owner; nothing was changed"
    assert board.pid


def test_restoring_writes_through_no_link(tmp_path):
    board, elsewhere = Board(tmp_path), tmp_path / "elsewhere"
    elsewhere.write_text("precious")
    state.save(board.state, tmp_path / "saved")
    for name in (*DATA, "restored", ".rollback", "dcu.sqlite-shm"):
        (board.state / name).unlink(missing_ok=True)
        (board.state / name).symlink_to(elsewhere)

    state.restore(tmp_path / "saved", board.state)

    assert board.data() == DATA | {"restored": b""}
    assert elsewhere.read_text() == "precious"
    assert {(board.state / name).lstat().st_mode for name in DATA} == {0o100600}


def test_a_swap_that_the_new_version_left_half_done_does_not_undo_the_rollback(tmp_path):
    board = Board(tmp_path)
    state.save(board.state, tmp_path / "saved")
    swap.begin(board.state).write_text("salvaged by the new version")
    with mock.patch.object(swap, "finish"):
        swap.decide(board.state, swap.DAMAGED, 0)

    state.restore(tmp_path / "saved", board.state)
    swap.settle(board.state)

    assert board.data() == DATA | {RESTORED: b""}


def test_the_copy_of_the_installer_needs_nothing_but_the_standard_library(tmp_path):
    (board := Board(tmp_path)).stage()
    code = "import sys; sys.path.insert(0, sys.argv[1]); import dcu.host.update.debian as it; print(it.__file__)"
    shown = subprocess.check_output([sys.executable, "-I", "-S", "-c", code, board.folder.installer], text=True)
    assert shown.startswith(str(board.folder.installer))
