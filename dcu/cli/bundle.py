"""dcu bundle."""

from dcu.cli.common import Commands


def register(commands: Commands) -> None:
    pass
