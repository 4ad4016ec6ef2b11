"""dcu broadcast: the time or a tariff calendar for every meter at once."""

from dcu.cli.common import Commands


def register(commands: Commands) -> None:
    pass
