"""systemd's watchdog."""

from dcu.cli.wiring.assembly import Assembly


def wire(assembly: Assembly) -> None:
    pass
