"""Taking a bundle over from the daemon, whose word counts for nothing here."""

import io
import os
import shutil
import stat
import zipfile
from collections.abc import Sequence
from importlib import resources
from pathlib import Path

from dcu.config.update import UpdateSettings
from dcu.files import sync_folder, write_whole
from dcu.host.system import Refused
from dcu.host.update import bundle, state
from dcu.host.update.journal import Folder, Journal, Step
from dcu.tcp import describe

_INSTALLER = [
    "__init__.py",
    "files.py",
    "host/__init__.py",
    *(f"host/update/{name}.py" for name in ("__init__", "deb", "debian", "installer", "journal", "state")),
]
_MAIN = "import sys\nfrom dcu.host.update.debian import main\nmain(sys.argv[1])\n"
_MOST_LINKS = 40


def require_ours(path: Path, root: Path) -> None:
    """That nobody else can change what the path leads to, by any link on the way. Raises Refused."""
    try:
        here, left, links = root, list(path.relative_to(root).parts), 0
        while left:
            about = (step := here / left.pop(0)).lstat()
            if about.st_uid not in (0, os.geteuid()) or (about.st_mode & 0o022 and not stat.S_ISLNK(about.st_mode)):
                raise Refused(f"{path} is not trusted for updates, since others than root can change {step}")
            if not stat.S_ISLNK(about.st_mode):
                here = step
            elif (links := links + 1) > _MOST_LINKS:
                raise Refused(f"{path} is a loop of links")
            else:
                left[:0] = step.readlink().parts
    except OSError as error:
        raise Refused(f"{path}: {describe(error)}") from None


def stage(
    folder: Folder, ticket: str, state_dir: Path, rules: UpdateSettings, key_files: Sequence[Path], installed: str
) -> Journal:
    """Verifies a copy of the daemon's bundle, and leaves all that the installer needs. Raises Refused."""
    try:
        earlier = folder.read()
        with folder.locked(wait=earlier is not None and earlier.step.is_final):  # its installer is clearing up
            if (earlier := folder.read()) and not earlier.step.is_final and earlier.step is not Step.STAGED:
                raise BlockingIOError
            if earlier and earlier.step is Step.STAGED:
                folder.write(earlier._replace(step=Step.FAILED, cause="the installer never ran"))
            shutil.rmtree(folder.work, ignore_errors=True)
            folder.work.mkdir(mode=0o700)
            try:
                state.copy_out(state_dir, state.BUNDLE, folder.bundle, rules.limit)
                manifest = bundle.accept(folder.bundle, folder.new, rules, key_files, installed)
                folder.bundle.unlink()
                write_whole(folder.installer, _installer())
                sync_folder(folder.path)
                sync_folder(folder.path.parent)
                journal = Journal(ticket, manifest.version, manifest.sha256, installed, str(state_dir), rules.trial)
                folder.write(journal)
            except Exception:
                shutil.rmtree(folder.work, ignore_errors=True)
                raise
            return journal
    except BlockingIOError:
        raise Refused("another update is being installed") from None
    except OSError as error:
        raise Refused(f"cannot take the bundle over: {error.strerror}") from None
    except bundle.Rejected as error:
        raise Refused(str(error)) from None


def _installer() -> bytes:
    program = io.BytesIO()
    with zipfile.ZipFile(program, "w") as archive:
        archive.writestr("__main__.py", _MAIN)
        for name in _INSTALLER:
            archive.writestr(f"dcu/{name}", resources.files("dcu").joinpath(name).read_bytes())
    return program.getvalue()
