"""PRIME's upgrade of the meters' modems."""

from dcu.cli.wiring.assembly import Assembly


def wire(assembly: Assembly) -> None:
    pass
