"""A folder that stands for the machine, and stand-ins for the commands that the verbs run on it."""

from collections.abc import Awaitable, Callable
from pathlib import Path

from dcu.host.system import Refused

FOLDER = "sandbox"
"""In the state folder."""

Command = Callable[[list[str]], Awaitable[str]]
"""Gets the words after the program's name, and gives its output. Raises Refused."""


class Sandbox:
    def __init__(self, root: Path, on_reboot: Callable[[], None]) -> None:
        self.root = root
        self.on_reboot = on_reboot
        self.commands: dict[str, Command] = {}
        """By the program's name. Other parts may add theirs."""
        root.mkdir(parents=True, exist_ok=True)

    async def run(self, *command: str) -> str:
        if command[0] not in self.commands:
            raise Refused(f"the sandbox has no {command[0]}")
        return await self.commands[command[0]](list(command[1:]))
