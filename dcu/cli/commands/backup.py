"""dcu backup and dcu restore."""

import argparse
import contextlib
import getpass
import os
import signal
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from dcu import control
from dcu.cli import orders
from dcu.cli.common import CommandError, Commands, Exit
from dcu.cli.wiring.core import user_name
from dcu.clock import Clock
from dcu.config import settings
from dcu.config.settings import Settings
from dcu.files import decode_text, read_at_most
from dcu.recovery import backup, restore
from dcu.recovery.archive import BackupError
from dcu.recovery.backup import Contents

_STANDARD = Path("-")
_LONGEST_PASSPHRASE_FILE = 4096


def register(commands: Commands) -> None:
    save = commands.add_parser("backup", help="write all that a replacement unit needs to one encrypted file")
    save.add_argument("file", type=Path, metavar="FILE", help="- for standard output")
    save.set_defaults(run=_backup)

    load = commands.add_parser("restore", help="carry on from a backup; what is here now is set aside")
    load.add_argument("file", type=Path, metavar="FILE", help="- for standard input")
    load.add_argument("--check", action="store_true", help="only read it through, and show what it holds")
    load.add_argument("--keep-config", action="store_true", help="keep this unit's configuration file")
    load.add_argument("--same-modem", action="store_true", help="the G3 modem is the old one, so its network can stay")
    load.set_defaults(run=_restore)

    for command in (save, load):
        command.allow_abbrev = False  # or --passphrase SECRET would be taken for a file's name, and be shown
        orders.add_config(command)
        command.add_argument("--passphrase-file", type=Path, metavar="FILE", help="instead of being asked for it")


@contextlib.contextmanager
def _interruptible() -> Iterator[None]:
    """The work holds up the event loop, which would put off a signal until the end, and no draft must stay behind."""
    before = {number: signal.signal(number, signal.default_int_handler) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def _passphrase(file: Path | None, *, twice: bool) -> str:
    """Spaces at either end do not count."""
    if file:
        try:
            lines = decode_text(read_at_most(file, _LONGEST_PASSPHRASE_FILE)).strip().split("\n")
        except ValueError as error:
            raise CommandError(f"{file}: {error}", Exit.USAGE) from None
        if len(lines) > 1 or not lines[0]:
            raise CommandError(f"{file} must hold the passphrase, on one line", Exit.USAGE)
        return lines[0]
    try:
        os.close(os.open("/dev/tty", os.O_RDWR))
        typed = getpass.getpass("Passphrase: ").strip()
        if twice and getpass.getpass("Once more: ").strip() != typed:
            raise CommandError("the two passphrases differ", Exit.USAGE)
    except (OSError, EOFError, UnicodeError):
        raise CommandError("the passphrase cannot be asked for; use --passphrase-file", Exit.USAGE) from None
    return typed


def _summary(contents: Contents) -> str:
    return ", ".join(f"{name} {contents.rows[name]}" for name in ("meters", "secrets", "profiles", "events"))


async def _backup(options: argparse.Namespace) -> None:
    config, is_piped = settings.load(options.config), options.file == _STANDARD
    if is_piped and sys.stdout.isatty():
        raise CommandError("a backup is not for a terminal; name a file, or redirect the output", Exit.USAGE)
    try:
        with _interruptible():
            passphrase = _passphrase(options.passphrase_file, twice=True)
            save = _pipe if is_piped else backup.save
            contents = save(config, options.file, passphrase, Clock().now())
    except BackupError as error:
        raise CommandError(str(error)) from None
    target = "standard output" if is_piped else str(options.file.absolute())
    with contextlib.suppress(control.NotRunning, control.Unanswered, control.Declined):
        await control.call_daemon(config.state_dir, "backed up", target)
    lines = [f"backed up to {target}: {_summary(contents)}", *(f"  with {name}" for name in contents.files)]
    print("\n".join(lines), file=sys.stderr if is_piped else sys.stdout)
    for warning in contents.warnings:
        print(f"dcu: {warning}", file=sys.stderr)


def _pipe(config: Settings, _: Path, passphrase: str, now: float) -> Contents:
    contents = Contents()
    try:
        sys.stdout.buffer.writelines(backup.stream(config, passphrase, now, contents))
        sys.stdout.buffer.flush()
    except BrokenPipeError:
        raise
    except OSError as error:
        raise BackupError(f"cannot write the backup: {error.strerror}") from None
    return contents


def _source(file: Path) -> contextlib.AbstractContextManager[IO[bytes]]:
    try:
        return contextlib.nullcontext(sys.stdin.buffer) if file == _STANDARD else file.open("rb")
    except OSError as error:
        raise CommandError(f"cannot read {file}: {error.strerror}", Exit.USAGE) from None


async def _restore(options: argparse.Namespace) -> None:
    try:
        with _source(options.file) as source, _interruptible():
            passphrase = _passphrase(options.passphrase_file, twice=False)
            if options.check:
                contents = restore.check(source, passphrase)
                print(f"{options.file} is whole: made {restore.made_at(contents)} by dcu-gateway {contents.made_by}")
                print(f"  {_summary(contents)}", *(f"  with {name}" for name in contents.files), sep="\n")
                return
            who, now = user_name(os.getuid()), Clock().now()
            choices = {"keep_config": options.keep_config, "same_modem": options.same_modem}
            done = restore.restore(source, passphrase, options.config, who, now, **choices)
    except BackupError as error:
        raise CommandError(f"cannot restore {options.file}: {error}") from None
    print(f"restored the backup of {restore.made_at(done.contents)} to {done.state_dir}: {_summary(done.contents)}")
    for line in [*(f"with {path}" for path in done.placed), *(f"set aside: {path}" for path in done.set_aside)]:
        print(f"  {line}")
    for note in done.notes:
        print(f"dcu: {note}", file=sys.stderr)
    print("Make sure that the old unit is off for good, and then start the daemon.")
