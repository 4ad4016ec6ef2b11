"""What the commands share: exit codes, argument types, tables and signals."""

import argparse
import asyncio
import json
import logging
import signal
from collections.abc import Callable, Coroutine, Sequence
from datetime import datetime
from enum import IntEnum
from typing import Any, TypeAlias, TypeVar

from dcu.host.systemd import JournalHandler

T = TypeVar("T")

Commands: TypeAlias = "argparse._SubParsersAction[argparse.ArgumentParser]"


class Exit(IntEnum):
    OK = 0
    FAILED = 1
    USAGE = 2
    NO_CONNECTION = 3
    UNKNOWN_METER = 4
    TIMEOUT = 5
    UNAVAILABLE = 6


class CommandError(Exception):
    """Ends a command with its message, and no traceback."""

    def __init__(self, message: str, code: Exit = Exit.FAILED) -> None:
        super().__init__(message)
        self.code = code


def checked(parse: Callable[[str], T]) -> Callable[[str], T]:
    """An argument type that shows the parser's own message."""

    def convert(text: str) -> T:
        try:
            return parse(text)
        except ValueError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return convert


def whole_number(low: int, high: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not (text.isascii() and text.isdigit() and low <= int(text) <= high):
            raise ValueError(f"must be a whole number from {low} to {high}, not {text!r}")
        return int(text)

    return checked(parse)


def add_verb(verbs: Commands, name: str, summary: str, **more: Any) -> argparse.ArgumentParser:
    """With the summary both in the list of verbs and in its own help."""
    return verbs.add_parser(name, help=summary, description=summary, **more)


def print_table(head: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    lines = [list(head), *([str(cell) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        print("  ".join(cell.ljust(width) for cell, width in zip(line, widths, strict=True)).rstrip())


def print_json(value: object) -> None:
    print(json.dumps(value, indent=2, default=datetime.isoformat))


class Ticker:
    """Prints a line only if it differs from the one before, for a command that watches something."""

    def __init__(self) -> None:
        self._last = ""

    def show(self, line: str, prefix: str = "") -> None:
        if line != self._last:
            print(prefix + line, flush=True)
        self._last = line


def progress_bar(percent: int, width: int = 20) -> str:
    return f"[{'#' * (percent * width // 100):.<{width}}] {percent:3}%"


def start_logging(level: str) -> None:
    if JournalHandler.is_wanted():
        logging.basicConfig(level=level.upper(), format="%(message)s", handlers=[JournalHandler()])
    else:
        logging.basicConfig(level=level.upper(), format="%(asctime)s %(levelname)s %(message)s", datefmt="%F %T")


async def until_signalled(work: Coroutine[Any, Any, None]) -> None:
    """Runs `work`, and cancels it, once, on SIGTERM or SIGINT."""
    task = asyncio.create_task(work)
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, lambda: task.cancelling() or task.cancel())
    await asyncio.wait([task])
    if not task.cancelled():
        task.result()
