"""What the root helper's verbs act on: the machine itself, or a sandbox that stands for it."""

from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import Any, Protocol


class Refused(Exception):
    """The helper did not do it. Its words say why."""


class System(Protocol):
    root: Path
    """Every absolute path is taken from here."""

    async def run(self, *command: str) -> str:
        """Without a shell. Gives the output. Raises Refused."""


Verb = Callable[[System, list[Any]], Awaitable[object]]
"""Runs as root, on arguments that it must not trust. Raises Refused."""


class Helper(Protocol):
    """The daemon's way to the verbs."""

    async def call(self, verb: str, *arguments: object) -> Any:
        """Raises Refused."""
