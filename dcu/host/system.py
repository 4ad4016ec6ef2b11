"""What the root helper's verbs act on: the machine itself, or a sandbox that stands for it."""

import asyncio
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import Any, Protocol

_PATIENCE = 30.0


class Refused(Exception):
    """The helper did not do it. Its words say why."""


class Unavailable(Refused):
    """The configuration does not let the daemon do it."""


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


def no_arguments(arguments: list[Any]) -> None:
    if arguments:
        raise Refused("this verb takes no arguments")


async def ask(helper: Helper | None, verb: str, *arguments: object) -> Any:
    """For the verbs that take moments, so that a helper that hangs keeps nobody for long. Raises Refused."""
    if helper is None:
        raise Unavailable('the daemon leaves this machine alone; set host.mode = "helper" to change that')
    try:
        async with asyncio.timeout(_PATIENCE):
            return await helper.call(verb, *arguments)
    except TimeoutError:
        raise Refused(f"the root helper did not answer within {_PATIENCE:.0f} s") from None
