"""What the daemon does about a damaged database."""

from dcu.cli.wiring.assembly import Assembly
from dcu.objects.numbers import StatusFlag
from dcu.recovery.damage import Reminder


def wire(assembly: Assembly) -> None:
    assembly.core.database.on_damage = assembly.restart.set  # the start salvages it
    reminder = Reminder(assembly.settings.state_dir, assembly.core.events)
    assembly.troubles.append((StatusFlag.STORAGE, reminder.has_damaged_copy))
    assembly.keep_running(reminder.run())
