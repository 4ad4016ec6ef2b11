"""Readiness, the watchdog and the journal. Outside systemd, or without systemd-python, the daemon runs all the same."""

import contextlib
import importlib
import logging
import os
import sys
import syslog
import threading
import time
from collections.abc import Iterator
from types import ModuleType

LONGEST_START = 3600.0

_EXTENSION = 120.0
_LOOK_EVERY = 1.0
_PRIORITIES = (
    (logging.CRITICAL, syslog.LOG_CRIT),
    (logging.ERROR, syslog.LOG_ERR),
    (logging.WARNING, syslog.LOG_WARNING),
    (logging.INFO, syslog.LOG_INFO),
)


def _library(name: str) -> ModuleType | None:
    try:
        return importlib.import_module(f"systemd.{name}")
    except ImportError:
        return None


def is_awaited() -> bool:
    return "NOTIFY_SOCKET" in os.environ


def can_notify() -> bool:
    return is_awaited() and _library("daemon") is not None


def notify(**fields: object) -> None:
    """As in sd_notify(3)."""
    if is_awaited() and (daemon := _library("daemon")):
        with contextlib.suppress(OSError):  # systemd may be executing itself anew; the next message gets through
            daemon.notify("\n".join(f"{name}={' '.join(str(value).split())}" for name, value in fields.items()))


def watchdog_timeout() -> float | None:
    """In seconds, if systemd watches this very process."""
    microseconds, own = os.environ.get("WATCHDOG_USEC", ""), str(os.getpid())
    if can_notify() and microseconds.isdecimal() and os.environ.get("WATCHDOG_PID", own) == own:
        return int(microseconds) / 1e6 or None
    return None


@contextlib.contextmanager
def starting() -> Iterator[None]:
    """Asks for more time while this thread is at work, since a migration holds up the event loop and all on it."""
    if not can_notify():
        yield
        return
    used_by_caller, finished = time.pthread_getcpuclockid(threading.get_ident()), threading.Event()
    pause = min(_LOOK_EVERY, (watchdog_timeout() or _EXTENSION) / 4)

    def ask_for_time(used: float) -> None:
        deadline = time.monotonic() + LONGEST_START
        while not finished.wait(pause) and time.monotonic() < deadline:
            if used < (used := time.clock_gettime(used_by_caller)):
                notify(EXTEND_TIMEOUT_USEC=int(_EXTENSION * 1e6), WATCHDOG=1)

    thread = threading.Thread(target=ask_for_time, args=[time.clock_gettime(used_by_caller)], daemon=True)
    thread.start()
    try:
        yield
    finally:
        finished.set()
        thread.join()


class JournalHandler(logging.Handler):
    """Not the library's own, which would also store the repr of each argument of a message."""

    def __init__(self) -> None:
        super().__init__()
        self._journal = _library("journal")

    @staticmethod
    def is_wanted() -> bool:
        """Whether standard error leads to the journal. A child whose output goes elsewhere inherits the variable."""
        try:
            status = os.fstat(sys.stderr.fileno())
        except (AttributeError, OSError, ValueError):
            return False
        return os.environ.get("JOURNAL_STREAM") == f"{status.st_dev}:{status.st_ino}"

    def emit(self, record: logging.LogRecord) -> None:
        priority = next((ours for level, ours in _PRIORITIES if record.levelno >= level), syslog.LOG_DEBUG)
        try:
            text = self.format(record).encode(errors="backslashreplace").decode()
            if self._journal:
                fields = f"MESSAGE={text}", f"PRIORITY={priority}", f"LOGGER={record.name}", "SYSLOG_IDENTIFIER=dcu"
                self._journal.sendv(*fields)
            else:
                print("\n".join(f"<{priority}>{line}" for line in text.splitlines()), file=sys.stderr, flush=True)
        except Exception:
            self.handleError(record)
